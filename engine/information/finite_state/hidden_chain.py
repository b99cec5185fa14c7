"""A population and its counts as a hidden Markov chain, on as few states as a tolerance allows.

The sizes are truncated to a range that is hardly ever left. Where a count cannot tell neighbouring
sizes apart, everything that is summed is smooth in the size, and so the sizes are thinned.
"""

import math
from functools import cached_property, partial

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError, TooCostlyError
from popdesign.engine.information.base import Experiment
from popdesign.engine.markov import grid
from popdesign.engine.markov.jets import Banded, Transitions, generator_jet
from popdesign.engine.markov.truncation import MOST_STATES, size_range
from popdesign.engine.study.segments import Leg, Segment

GAP_RATIO = 4.0  # a grid for perfect counts resolves gaps down to the horizon over a power of this
_MOST_NUMBERS = 3e7  # 240 MB, in the tables of all the chains that are kept but the newest
_FULL_SEGMENTS = 4  # so many may each have matrices of the largest size; more must have smaller
_IMPOSSIBLE = 1e-120  # an outcome of a smaller probability counts as impossible
_NEGLIGIBLE = 1e-20  # and must have a derivative below this
_FLUSHED = _IMPOSSIBLE * _NEGLIGIBLE  # transition probabilities become 0, so none is subnormal
# On a thinned grid, terms of both signs are summed, and a probability can be lost in their error.
_ROUNDING = 1e-16  # it is if it is about as small as this
_CANCELLED = 0.05  # or is below this share of their size
_SERIES_SHARE = 1e-3  # the series for a transition matrix stops this far below the tolerance
_MOMENTS = 4  # powers of the size, for the features of a filtering distribution

# These trade the number of states against the error. At these tolerances, the spacing is these
# multiples of the standard deviation that is to be resolved.
_TOLERANCES = (1e-11, 1e-3, 1e-2)
_SPACINGS = (0.045, 0.52, 0.7)
_SMALL_DEVIATION = 2.0  # here it is halved, since a small spacing changes by large shares
_COUNT_VARIANCE = 1.5  # the share of a count's variance that must be resolved
_RECOUNT_POWER = 0.3  # of the number of counts, as which recounts shrink that
_GROWTH_VARIANCE = 0.35  # the same share of the rates over the growth, where the population grows
_PERFECT_VARIANCE = 0.3  # and of the change between perfect counts, which no noise smooths
_RAMP = 5  # the spacing grows by 1 for so many sizes from a kink in the rates, or the ceiling
_NOISIEST = 0.2  # no count is taken to have a larger relative error
_MARGIN = 12  # no stencil reaches further beyond the range, in roots of the size
_KINK = 0.2  # the share of the rates that their fourth difference, times z², passes at a kink


class Emission:
    """The counts of one segment, given the sizes of a grid. Its tables are jets."""

    def __init__(
        self, segment: Segment, unknowns: tuple[str, ...], sizes: Integers, rtol: float
    ) -> None:
        self._segment, self._unknowns, self._sizes = segment, unknowns, sizes
        self.p, self._is_thinned = float(segment.counts.p), grid.is_thinned(sizes)
        self._negligible = _ROUNDING if self._is_thinned else _FLUSHED
        self.counts = sizes if segment.counts.is_perfect else _followed_counts(segment, sizes, rtol)
        # The size that each count suggests.
        self.centres = (self.counts / self.p).clip(sizes[0], sizes[-1])

    @cached_property
    def matrix(self) -> Banded:
        """The probability of each count, and of those that it stands for, given the size."""
        return Banded.of(self._table, self._negligible)

    @cached_property
    def _table(self) -> Floats:
        """The same over [jet, size, count], without the derivatives if they are all 0."""
        law, sizes, weights = self._segment.counts, self._sizes, grid.summation_weights(self.counts)
        if law.is_perfect:
            # Galerkin's method: the mass matrix takes a smooth density to its weights on the grid.
            basis = grid.interpolation(sizes, np.arange(sizes[0], sizes[-1] + 1))
            return np.linalg.inv((basis.T @ basis).toarray())[None] * weights
        table = partial(law.table, self.counts, sizes[:, None])
        jet = self._segment.jet(table, law.parameters, self._unknowns)
        return (jet if jet[1:].any() else jet[:1]) * weights

    @cached_property
    def moments(self) -> Banded:
        """The emission times each power of the size less the centre, count by count."""
        offsets, tables = self._sizes[:, None] - self.centres, [self._table]
        while len(tables) < _MOMENTS:
            tables.append(tables[-1] * offsets)
        stacked = np.stack(tables, axis=3).reshape(*self._table.shape[:2], -1)
        return Banded.of(stacked, self._negligible)

    def inverse_probabilities(self, predicted: Floats, predictive: Floats) -> Floats:
        """From distributions of the size and of the count, return 1 / P(count), or else 0."""
        if self._is_thinned:
            terms = self._magnitudes.applied_to(np.abs(predicted[:1]))[0]
            possible = predictive[0] > _CANCELLED * terms + 100 * _ROUNDING
        else:
            possible = predictive[0] > _IMPOSSIBLE
            if np.abs(predictive[1:] * ~possible).max() > _NEGLIGIBLE:
                raise InputError(
                    "the information is infinite, because an unknown is 0 and any other value "
                    "would allow counts that are now impossible. Give it a value above 0, or make "
                    "it known."
                )
        return np.asarray(possible / np.maximum(predictive[0], _IMPOSSIBLE))

    def update(self, predicted: Floats, counts: Integers) -> Floats:
        """Multiply each distribution by the likelihood of its count, which is an index."""
        likelihood = self._table.swapaxes(1, 2)[:, counts]
        updated: Floats = predicted * likelihood[0]
        if len(likelihood) > 1:
            updated[1:] += predicted[0] * likelihood[1:]
        return updated

    def update_adjoint(self, adjoint: Floats, counts: Integers) -> Floats:
        """From a gradient in what `update` returns, return the gradient in `predicted`."""
        likelihood = self._table.swapaxes(1, 2)[:, counts]
        out: Floats = adjoint * likelihood[0]
        if len(likelihood) > 1:
            out[0] += (adjoint[1:] * likelihood[1:]).sum(axis=0)
        return out

    @cached_property
    def _magnitudes(self) -> Banded:
        return Banded.of(np.abs(self._table[:1]), self._negligible)


class HiddenChain:
    """One grid for all the segments, with the tables of each. Equal segments share theirs.

    Attributes:
        transitions: Those of each segment.
        weights: How many populations each root of `initial` stands for.
    """

    def __init__(self, experiment: Experiment, sizes: Integers, rtol: float) -> None:
        self.experiment, self.sizes, self.rtol = experiment, sizes, rtol
        self.weights = experiment.timeline.initial.members[1]
        self._emissions: dict[Segment, Emission] = {}
        terms = next(j for j in range(40) if math.factorial(j) * rtol * _SERIES_SHARE > 1)
        negligible, made = _ROUNDING if grid.is_thinned(sizes) else _FLUSHED, {}
        for segment in dict.fromkeys(experiment.segments):
            rates = segment.rate_table(sizes.astype(float), experiment.unknowns)
            generator = generator_jet(sizes, *rates)
            made[segment] = Transitions(generator, experiment.horizon, terms, negligible)
        self._distinct = list(made.values())
        self.transitions = [made[segment] for segment in experiment.segments]
        self.rate = max(own.rate for own in self._distinct)

    @cached_property
    def initial(self) -> Floats:
        """The distribution of each population that starts differently, over [jet, root, size]."""
        first, distribution = self.experiment.segments[0], self.experiment.timeline.initial
        least, most = distribution.plausible_range(1.3, self.sizes[-1])
        support = np.arange(max(least, self.sizes[0]), most + 1)
        basis, own = grid.interpolation(self.sizes, support), distribution.parameters
        jets = [
            first.jet(partial(member.jet, support), own, self.experiment.unknowns) @ basis
            for member in distribution.members[0]
        ]
        return np.ascontiguousarray(np.stack(jets, axis=1))

    def emission(self, leg: Leg) -> Emission:
        """That of the count at the end of a leg."""
        if (found := self._emissions.get(segment := self.experiment.segments[leg[-1][0]])) is None:
            found = Emission(segment, self.experiment.unknowns, self.sizes, self.rtol)
            self._emissions[segment] = found
        return found

    def factors(self, leg: Leg) -> list[Banded]:
        """Return matrices whose product is the transition matrix."""
        return [factor for i, time in leg for factor in self.transitions[i].factors(time)]

    def matrix(self, leg: Leg, rows: Banded | None = None) -> Banded:
        """Return the transition matrix, or some distributions times it."""
        for i, time in leg:
            rows = self.transitions[i].matrix(time, rows)
        assert rows
        return rows

    def flow(self, segment: int, distributions: Floats) -> Floats:
        """How fast these distributions change in a segment: they times its generator."""
        return self.transitions[segment].generator.applied_to(distributions)

    @property
    def numbers(self) -> float:
        """About how many numbers the tables hold."""
        return sum(own.numbers + (2 + _MOMENTS) * len(self.sizes) ** 2 for own in self._distinct)


class Chains:
    """The grids and the chains that were made, which a search needs many times.

    `tables` has what perfect counts tell over a few gaps: by problem, then by segment and gap.
    """

    def __init__(self) -> None:
        self._grids: dict[object, Integers | None] = {}
        self._chains: dict[object, HiddenChain] = {}
        self.tables: dict[object, dict[tuple[Segment, int], Floats]] = {}

    def sizes(self, experiment: Experiment, n: int, rtol: float, gap: float = 0) -> Integers | None:
        """The sizes to follow, or None if they are too many. Perfect counts need their gap."""
        if experiment.is_perfect and (horizon := experiment.horizon):
            power = math.log(horizon / gap, GAP_RATIO) if gap else 0
            gap = float(horizon / GAP_RATIO ** math.ceil(power - 1e-9))  # so that few grids serve
        else:
            gap = 0.0
        if (key := (experiment.timeline, experiment.horizon, n, rtol, gap)) not in self._grids:
            sizes = _followed_sizes(experiment, n, rtol, gap)
            most = MOST_STATES / max(len(set(experiment.segments)) / _FULL_SEGMENTS, 1) ** 0.5
            self._grids[key] = None if sizes is None or len(sizes) > most else sizes
        return self._grids[key]

    def chain(self, experiment: Experiment, n: int, rtol: float, gap: float = 0) -> HiddenChain:
        """Return the chain on those sizes, or refuse."""
        if (sizes := self.sizes(experiment, n, rtol, gap)) is None:
            raise TooCostlyError(
                f"{experiment.segments[0].model!r} needs over {MOST_STATES:,} states by time "
                f"{experiment.horizon:g}. Use a shorter study, or method 'diffusion'."
            )
        chains = self._chains
        key = experiment.timeline, experiment.horizon, experiment.unknowns, rtol, sizes.tobytes()
        if (found := chains.get(key)) is None:
            held = sum(chain.numbers for chain in chains.values())
            while chains and held > _MOST_NUMBERS:
                held -= chains.pop(next(iter(chains))).numbers
            found = chains[key] = HiddenChain(experiment, sizes, rtol)
        return found


def _tail_probability(rtol: float) -> float:
    """What may be cut off. Its scores grow with the logarithm of its probability."""
    return rtol / (1 + math.log(rtol) ** 2)


def _followed_sizes(experiment: Experiment, n: int, rtol: float, gap: float) -> Integers | None:
    """The sizes for n counts, or None if they run too high. Perfect counts must resolve `gap`."""
    ends = size_range(experiment.timeline, experiment.horizon, _tail_probability(rtol))
    if ends is None:
        return None
    low = max(ends[0] - int(_MARGIN * ends[0] ** 0.5), 0)
    high = min(ends[1] + int(_MARGIN * ends[1] ** 0.5), experiment.segments[0].model.largest)
    every = np.arange(low, high + 1.0)
    each = [_widest(segment, every, n, rtol, gap) for segment in set(experiment.segments)]
    return grid.covering(grid.thinned(low, np.min(each, axis=0)), *ends)


def _widest(segment: Segment, every: Floats, n: int, rtol: float, gap: float) -> Floats:
    """How far from each size the next may be, for the rates and the counts of one segment."""
    (birth,), (death,) = segment.rate_table(every)
    counts, total = segment.counts, birth + death
    slope = np.gradient(birth - death) if len(every) > 1 else np.zeros(1)
    if counts.is_perfect:
        # This is the variance of an Ornstein-Uhlenbeck process with the local rates.
        pull = 2 * np.abs(slope) + 1e-100
        variance = _PERFECT_VARIANCE * total * -np.expm1(-pull * gap) / pull
    else:
        variance = _COUNT_VARIANCE * counts.variance(every) / counts.p**2 / n**_RECOUNT_POWER
    # However poor the counts, growth magnifies a difference in size until later ones can see it.
    magnified = _GROWTH_VARIANCE * total / slope.clip(1e-100)
    spacings = _spacings(np.min([variance, magnified, every], axis=0), rtol)
    bend, inner = np.abs(np.diff(birth, 4)) + np.abs(np.diff(death, 4)), slice(2, -2)
    kinks = every[inner][bend * every[inner] ** 2 > _KINK * total[inner]]
    kinks = np.concatenate([[-np.inf], kinks, [segment.model.largest]])
    after = kinks.searchsorted(every)
    distances = np.minimum(kinks[after] - every, every - kinks[after - 1])
    return np.asarray(np.minimum(spacings, distances / _RAMP))


def _followed_counts(segment: Segment, sizes: Integers, rtol: float) -> Integers:
    """Return the values of an imperfect count that stand for all."""
    counts, low, high = segment.counts, int(sizes[0]), int(sizes[-1])
    probability = _tail_probability(rtol)
    below = math.sqrt(-2 * math.log(probability)) * (2 + math.sqrt(counts.variance(low)))
    least = max(int(counts.p * low - below), 0)
    every = np.arange(least, counts.largest_count(high, probability) + 1)
    # However noisy a count is, its probability has a power of the count that must be resolved.
    variances = np.minimum(counts.variance(every / counts.p), every + (_NOISIEST * every) ** 2)
    # A population at its ceiling gives a count that is smooth only where it is far from that.
    room = segment.model.largest - every if counts.is_bounded else np.inf
    return grid.thinned(least, np.minimum(_spacings(variances, rtol), room / _RAMP))


def _spacings(variances: Floats, rtol: float) -> Floats:
    factor = math.exp(np.interp(math.log(rtol), np.log(_TOLERANCES), np.log(_SPACINGS)))
    return np.asarray(factor * variances / (np.sqrt(variances) + _SMALL_DEVIATION))
