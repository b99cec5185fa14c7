"""Where the likelihood of each series begins: at its own first count, or at a common start."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from engine.errors import InputError
from engine.inference.likelihoods.support import refuse_impossible
from engine.inference.spec import FitSpec
from engine.observation import FirstCount, PoissonSize, Start
from engine.observation.series import CountPairs, Series, listed_series
from engine.quantities import X0

KNOWN_START = "the known start"
# So many imperfect first counts that all agree are taken for the number that was put in.
_AGREEING = 3


def started(spec: FitSpec, data: Series | Iterable[Series]) -> tuple[list[Series], Start]:
    """The series as they are fitted, and their start, whose unknowns have no values yet.

    A size that is known at a common start becomes each series' exact first count.
    """
    every = listed_series(data)
    origin = min((one.start for one in every), default=0.0)
    spec, series = settled(spec, every), [one for one in every if len(one.times)]
    if spec.initial == "poisson":
        return [one.preceded(origin) for one in series], PoissonSize(1.0, ceiling=spec.ceiling)
    if (x0 := spec.known_x0) is None:
        if spec.first_exact or spec.has_perfect_counts:
            return series, FirstCount(spec.first_exact is not False)
        if spec.first_exact is False:
            series = [one.preceded(one.start) if one.first_exact else one for one in series]
        return series, FirstCount.seen(series)
    x0, with_start = X0.check(x0), []
    for one in series:
        # A row that holds the known size is no count, as on a field sheet.
        is_stated = spec.first_exact is not False and (one.times[0], one.counts[0]) == (origin, x0)
        if not is_stated or len(one.times) > 1:
            with_start.append(one if is_stated else one.preceded(origin, x0, KNOWN_START))
    return with_start, FirstCount(True)


def settled(spec: FitSpec, data: Sequence[Series]) -> FitSpec:
    """The specification with what it leaves to the counts decided, so that it suits any part."""
    origin = min((one.start for one in data), default=0.0)
    series = [one for one in data if len(one.times)]
    is_single = not any(np.ptp(one.times) > 0 for one in series)
    is_common = spec.initial == "poisson" or spec.known_x0 is not None
    is_alone = is_single and not is_common and len(series) == 1
    if is_alone or not any(one.times[-1] > origin for one in series):
        raise InputError("no series has counts at two different times. Nothing can be fitted.")
    if is_single and not is_common:
        x0 = _agreed_start(spec, series, origin)
        return replace(spec, known={**spec.known, X0.name: x0})
    if is_common or spec.first_exact is not None:
        return spec
    if any(one.first_exact for one in series):
        return spec  # each series says for itself
    return replace(spec, first_exact=spec.has_perfect_counts or _were_put_in(spec, series))


def _were_put_in(spec: FitSpec, series: Sequence[Series]) -> bool:
    """Whether the series all begin with one number, from which their later counts can follow."""
    if len(series) < _AGREEING or len({int(one.counts[0]) for one in series}) > 1:
        return False
    space = spec.parameter_space(CountPairs.of(series), FirstCount(True))
    try:
        refuse_impossible(space, series)
    except InputError:
        return False
    return True


def _agreed_start(spec: FitSpec, series: Sequence[Series], origin: float) -> float:
    """Counts at the start that all agree are the number that was put in."""
    early = [one for one in series if one.times[0] == origin]
    first = [count for one in early for count in one.counts.tolist()]
    is_stated = spec.first_exact or all(one.first_exact for one in early)
    needed = 1 if is_stated else 2 if spec.has_perfect_counts else _AGREEING
    if len(first) >= needed and len(set(first)) == 1 and spec.first_exact is not False:
        return float(first[0])
    raise InputError(
        "no series has counts at two different times, so the fit needs their common start. If "
        "each began with the same number, give it, as in --known x0=20. Otherwise add --initial "
        "poisson."
    )
