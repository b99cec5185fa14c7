"""Compiling every kernel ahead of its first use. Run as a module, it does the part that is named.

Each part solves a few tiny problems, which call the kernels just as real ones do. A test checks
that they leave none out.
"""

import logging
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

from popdesign.engine.compiled.notice import announce_unsaved
from popdesign.engine.errors import InputError
from popdesign.engine.information.fisher import fisher_information
from popdesign.engine.markov.transitions import transition_probability
from popdesign.engine.models.logistic import Linear, PureBirth
from popdesign.engine.models.queues import Loss
from popdesign.engine.observation.series import Series
from popdesign.engine.simulation.paths import simulate
from popdesign.pipeline.counts.fitting import fit
from popdesign.pipeline.errors import RunError

_EXPLAINED = 3  # the status of a part whose last line says what is wrong, and how to mend it


def _few_counts() -> None:
    fisher_information(PureBirth(1), [0.5, 1], p=0.5)


def _fits() -> None:
    counts = Series(range(7), [5, 7, 6, 9, 12, 11, 15])
    for estimator in ("likelihood", "abc"):
        fit(Linear, counts, estimator=estimator)


def _other_models() -> None:
    model = Loss(1, 1, 8)
    fisher_information(model, [1, 2, 3, 4, 5], p=0.5, rtol=1e-3, gradient=True)
    simulate(model, [1], method="exact")
    transition_probability(model, 1, 2, 1.0)
    fisher_information(PureBirth(0.1), [1], p=0.5, method="recurrence")


def _many_counts() -> None:
    fisher_information(PureBirth(0.2), range(1, 8), p=0.5, rtol=1e-6, gradient=True)


# The last part reuses much of the first, so on a few cores it should wait for it.
_PARTS = {x.__name__.strip("_"): x for x in (_few_counts, _fits, _other_models, _many_counts)}


def compile_all(workers: int) -> None:
    """Compile whatever is not in the cache, in so many processes at once."""

    def run(part: str) -> None:
        command = [sys.executable, "-P", "-m", __name__, part]
        ended = subprocess.run(command, capture_output=True, text=True, check=False)
        if ended.returncode:
            reason = ended.stderr.strip().rpartition("\n")[2] or f"status {ended.returncode}"
            if ended.returncode == _EXPLAINED:
                raise RunError(reason)
            raise RunError(f"compiling failed with {reason}. Try again, with --workers 1.")

    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(run, _PARTS))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    try:
        _PARTS[sys.argv[1]]()
    except InputError as error:
        logging.getLogger(__name__).error("%s", error)
        sys.exit(_EXPLAINED)
    sys.exit(_EXPLAINED if announce_unsaved.cache_info().currsize else 0)
