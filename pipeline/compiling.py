"""Compiling every kernel ahead of its first use: `python -m pipeline.compiling PART` does a part.

Each part solves a few tiny problems, which call the kernels just as real ones do. A test checks
that they leave none out.
"""

import logging
import subprocess
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import engine
from engine.compiled.notice import announce_unsaved
from pipeline.errors import RunError

# The status of a part whose last line says what is wrong, and how to mend it.
_EXPLAINED = 3


def _few_counts() -> None:
    engine.fisher_information(engine.PureBirth(1), [0.5, 1], p=0.5)


def _fits() -> None:
    counts = engine.Series(range(7), [5, 7, 6, 9, 12, 11, 15])
    for estimator in ("likelihood", "abc"):
        engine.fit(engine.Linear, counts, estimator=estimator)


def _other_models() -> None:
    model = engine.Loss(1, 1, 8)
    engine.fisher_information(model, [1, 2, 3, 4, 5], p=0.5, rtol=1e-3, gradient=True)
    engine.simulate(model, [1], method="exact")
    engine.transition_probability(model, 1, 2, 1.0)
    engine.fisher_information(engine.PureBirth(0.1), [1], p=0.5, method="recurrence")


def _many_counts() -> None:
    times = range(1, 8)
    engine.fisher_information(engine.PureBirth(0.2), times, p=0.5, rtol=1e-6, gradient=True)


# The last part reuses much of the first, so on a few cores it should wait for it.
_PARTS: dict[str, Callable[[], None]] = {
    part.__name__.strip("_"): part for part in (_few_counts, _fits, _other_models, _many_counts)
}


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

    pool = ThreadPoolExecutor(workers)
    try:
        list(pool.map(run, _PARTS))
    finally:
        pool.shutdown(cancel_futures=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    try:
        _PARTS[sys.argv[1]]()
    except engine.InputError as error:
        logging.getLogger(__name__).error("%s", error)
        sys.exit(_EXPLAINED)
    sys.exit(_EXPLAINED if announce_unsaved.cache_info().currsize else 0)
