"""Which detection probabilities to probe next, to bracket every drop value.

The search is a pure function of the probes that it asks for. Probes made beside them cannot
change its path, so the brackets do not depend on who runs them, in what order, or how often.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from popdesign.engine.cautions import Caution
from popdesign.engine.quantities import Quantity

WIDTH = Quantity("width", "the width of a bracket", 1e-12, 1)
DEFAULT_WIDTH = 1e-6

# The first two are powers of two, so that every probe is exact.
_SCAN_STEP = 2.0**-4  # of the first scan: a finer one costs probes, and finds narrower returns
_EDGE = 2.0**-20  # how near 0 and 1 it goes
_PATIENCE = 3  # secant steps that may fail to halve a bracket, before it is bisected
# A lead may be off by its error at a bracket's end and again where it is interpolated to.
_MARGIN = 2


class Probe(NamedTuple):
    """The optimal design at one p."""

    times: list[float]
    value: float
    early: int  # how many of the times lie before their latest place
    leads: list[float]  # by how much moving time i early wins, in log(value); NaN if not compared
    error: float  # of a lead
    # Probes that an earlier release saved lack these.
    method: str = ""
    value_error: float = math.nan
    cautions: Sequence[Caution] = ()


@dataclass(frozen=True)
class Drop:
    """A bracket of the detection probability p at which one optimal time first leaves t_max.

    Attributes:
        low: A p at which the time is still at t_max. None unless the outcome is 'found'.
        high: A p just above, at which it has left.
        outcome: 'found'; 'none' if the time does not leave t_max inside (0, 1); or 'returns'
            if it is back at t_max at a higher p.

    Examples:
        >>> import popdesign
        >>> [drop] = popdesign.drop_values(popdesign.PureBirth(lam=2), n=2, width=0.1)
        >>> drop
        Drop(low=0.5625, high=0.625, outcome='found')
    """

    low: float | None
    high: float | None
    outcome: Literal["found", "none", "returns"]


class Wanted(NamedTuple):
    """Probes that the search cannot do without, and some that it may well ask for next."""

    needed: list[float]
    spare: list[float]


class Bracket(NamedTuple):
    """A drop, and the nearest probes on each side of it."""

    drop: Drop
    below: Probe | None = None
    above: Probe | None = None

    def is_close(self, i: int) -> bool:
        """Whether, at both probes, the two designs for time i differed by less than their error."""
        sides = self.below, self.above
        return all(side is not None and abs(side.leads[i]) <= side.error for side in sides)


def bracket_width(asked: float) -> float:
    """The power of two that brackets have for their width, unless they are widened."""
    return min(math.ldexp(1, math.floor(math.log2(asked))), _SCAN_STEP)


def next_step(n: int, width: float, probes: Mapping[float, Probe]) -> Wanted | list[Bracket]:
    """Replay the search over `probes`, to where it lacks one or to its end.

    After a coarse scan, each round takes one secant step for every open bracket, snapped to
    the grid, or bisects a bracket that has not halved for `_PATIENCE` rounds.
    """
    step = bracket_width(width)
    edge = min(step, _EDGE)
    asked = Wanted([edge, *(k * _SCAN_STEP for k in range(1, round(1 / _SCAN_STEP))), 1 - edge], [])
    known: dict[float, Probe] = {}
    widths: list[list[float]] = [[] for _ in range(n - 1)]
    while all(p in probes for p in asked.needed):
        known.update((p, probes[p]) for p in asked.needed)
        brackets = [_bracket(i, known, step) for i in range(n - 1)]
        asked = Wanted([], [])
        for i, (drop, _, _) in enumerate(brackets):
            if drop.low is not None and drop.high is not None and drop.high - drop.low > step:
                past, now = widths[i], drop.high - drop.low
                stalled = len(past) >= _PATIENCE and now > past[-_PATIENCE] / 2
                past.append(now)
                guess = math.nan if stalled else _secant(i, known)
                needed, *spare = _candidates(drop.low, drop.high, guess, step)
                asked = Wanted([*asked.needed, needed], asked.spare + spare)
        if not asked.needed:
            return [_widened(i, bracket, known, step) for i, bracket in enumerate(brackets)]
    needed_now = [p for p in dict.fromkeys(asked.needed) if p not in probes]
    return Wanted(needed_now, [p for p in dict.fromkeys(asked.spare) if p not in probes])


def _bracket(i: int, known: Mapping[float, Probe], step: float) -> Bracket:
    at_end = [p for p, probe in known.items() if probe.early <= i]
    early = [p for p, probe in known.items() if probe.early > i]
    if not at_end or not early:
        return Bracket(Drop(None, None, "none"))
    low, high = max(at_end), min(early)
    if low > high:
        return Bracket(Drop(None, None, "returns"))
    drop = Drop(math.floor(low / step) * step, math.ceil(high / step) * step, "found")
    return Bracket(drop, known[low], known[high])


def _widened(i: int, bracket: Bracket, known: Mapping[float, Probe], step: float) -> Bracket:
    """Move each end of a close bracket out to where the lead has outgrown its error.

    That is interpolated from the nearest probe on its side that leaves no doubt.
    """
    (low, high), sides = (bracket.drop.low, bracket.drop.high), bracket[1:]
    if low is None or high is None or not bracket.is_close(i):
        return bracket
    error = _MARGIN * max(side.error for side in sides if side)
    sure = {p: abs(x.leads[i]) for p, x in known.items() if not abs(x.leads[i]) <= x.error}

    def moved(end: float, beyond: float) -> float:
        lead = sure.get(beyond, math.nan)
        return end + (beyond - end) * (error / lead if lead > error else 1)

    low = moved(low, max((p for p in sure if p < low), default=0.0))
    high = moved(high, min((p for p in sure if p > high), default=1.0))
    ends = math.floor(low / step) * step, math.ceil(high / step) * step
    return bracket._replace(drop=Drop(*ends, "found"))


def _secant(i: int, known: Mapping[float, Probe]) -> float:
    """Where the lead is zero, from the two probes at which it is least."""
    leads = [(probe.leads[i], p) for p, probe in known.items() if math.isfinite(probe.leads[i])]
    if len(leads) < 2:
        return math.nan
    (lead, p), (other_lead, other_p) = sorted(leads, key=lambda pair: abs(pair[0]))[:2]
    return p - lead * (other_p - p) / (other_lead - lead) if lead != other_lead else math.nan


def _candidates(low: float, high: float, guess: float, step: float) -> list[float]:
    """Grid points strictly inside the bracket, the most promising first."""
    if low - step < guess < high + step:
        points = [guess, guess + step, guess - step]
    else:
        points = [low + (high - low) * fraction for fraction in (0.5, 0.75, 0.25)]
    return [min(max(round(p / step) * step, low + step), high - step) for p in points]
