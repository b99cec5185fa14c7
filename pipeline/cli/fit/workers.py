"""Running a command's many fits on all cores."""

import time
from collections.abc import Callable, Iterable
from typing import Any

from engine.inference.uncertainty.bootstrap import Map
from pipeline.cli.output import interruptibly

# About how long it takes to start workers, and to load the kernels for the first fit.
_START_SECONDS, _LOAD_SECONDS = 4.0, 2.0


def mapper(workers: int | None) -> Map:
    """Like `map`. Unless a number of workers is given, they start only if that saves time."""

    def mapped(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        left, done, each = list(items), list[Any](), 0.0
        while (
            left and workers is None and (len(left) == 1 or each * len(left) < 2 * _START_SECONDS)
        ):
            began = time.perf_counter()
            doing = f"Fit {len(done) + 1:,} of {len(done) + len(left):,}"
            done.append(interruptibly(lambda: function(left.pop(0)), doing))
            each = time.perf_counter() - began - _LOAD_SECONDS * (len(done) == 1)
        if not left:
            return done
        from pipeline.cluster.profiles import Local, choose_profile
        from pipeline.run.parallel import parallel_map

        profile = choose_profile(None, None, workers)
        assert isinstance(profile, Local)
        rest = parallel_map(profile, function, left) if profile.workers > 1 else map(function, left)
        return [*done, *rest]

    return mapped
