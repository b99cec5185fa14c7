"""The likelihood of counts whose growth rates have random effects, by an assumed-density filter."""

import math
import zlib
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.markov.filters.gaussian import MomentTables, moment_tables
from popdesign.engine.markov.filters.sequence import CountSequence, Pieces
from popdesign.engine.observation import DISPERSION, CountDistribution, FirstCount
from popdesign.engine.observation.densities import log_negative_binomial, log_normal_mass
from popdesign.engine.study.noise import SAME_TIME, Noise, period_ends
from popdesign.engine.study.parameters import ParameterMap

_MOST_WORK = 4e6  # counts times the square of the common blocks. Beyond it, blocks are joined,
_FEWEST_BLOCKS = 12  # but to no fewer than this.
_FEWEST_POOLED = 5  # So many starts are taken to come from one distribution.
_UNSEEN = 0.3  # A first count of 0 hides so many individuals, times the odds of missing one.


class MixedPredictions(NamedTuple):
    """The results of the filter, over [set of parameters, entry of the sequence].

    Attributes:
        zero: The chance that the count is 0, given those before it and the earlier series.
        centre: The mean of its logarithm otherwise.
        spread: The variance of that.
        shift: What is added to the count before that logarithm is taken.
        extinct: The chance that the population is extinct, given that count too.
        size: Its mean size otherwise.
        log_variance: The variance of its log size.
        u: The mean of its own steady deviation, in units of the heterogeneity.
        u_variance: The variance of that.
        u_covariance: Its covariance with the log size.
        log_ratio: For a Poisson or negative binomial count, its log probability less that under the
            mean which suits it best.
    """

    zero: Any
    centre: Any
    spread: Any
    shift: Any
    extinct: Any
    size: Any
    log_variance: Any
    u: Any
    u_variance: Any
    u_covariance: Any
    log_ratio: Any


class MixedFilter:
    """Filters one sequence, with its gaps cut wherever the deviations change.

    Periods without a count inside them are joined into blocks, whose mean deviation is all that
    matters. Large series come first, so that the small ones are linearised at the right years.
    """

    def __init__(self, sequence: CountSequence, is_common: bool, last: int | None = None) -> None:
        """Without `is_common`, all of the environment is each series' own. `last` is taken last."""
        self._sequence, self._is_common = sequence, is_common
        firsts = np.flatnonzero(sequence.gaps < 0)
        sizes = np.log1p(sequence.first_counts).astype(int)
        # An order that followed the later counts would bias the first estimates of the years.
        hashes = [zlib.crc32(np.nan_to_num(x)) for x in sequence.by_series(sequence.counts)]
        keys = [(i == last, -size, hashes[i]) for i, size in enumerate(sizes)]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
        lasts = np.append(firsts[1:], len(sequence.gaps)) - 1
        self._spells = np.column_stack([firsts[order], lasts[order], order])
        edges = period_ends(sequence.times)
        most = max(math.isqrt(int(_MOST_WORK / len(sequence.gaps))), _FEWEST_BLOCKS)
        edges = edges[np.unique(np.linspace(0, len(edges) - 1, most + 1).round().astype(int))]
        self._pieces, self._own, self._blocks = _cut(sequence, edges if is_common else edges[:0])
        self._spans = np.diff(edges) if is_common else np.empty(0)

    def run(self, parameters: ParameterMap, values: Mapping[str, Any]) -> MixedPredictions:
        """At the `values` of `moment_tables`."""
        from popdesign.engine.markov.filters.mixed_kernel import mixed_filter

        sequence = self._sequence
        tables, counts = moment_tables(parameters, sequence, values)
        u, own, common = (parameters.noise or Noise()).split(values)[0].deviations
        if not self._is_common:
            own, common = np.sqrt(own**2 + common**2), 0.0
        deviations = np.zeros((len(tables.rates), 1), complex) + np.zeros(3)
        deviations[:, :1], deviations[:, 1:2], deviations[:, 2:] = u, own, common
        is_final = not tables.rates[0, :, 1, 0].real.any()
        with np.errstate(all="ignore"):
            initial = _starts(parameters, sequence, tables, is_final)
            found = mixed_filter(
                *(*tables._replace(initial=initial), deviations, *self._pieces, self._own),
                *(self._blocks, self._spans, self._spells, sequence.added, sequence.counts),
                *(counts.is_bounded, counts.is_whole, is_final),
            )
        return MixedPredictions(*found)


def log_probabilities(law: CountDistribution, counts: Floats, found: MixedPredictions) -> Any:
    """Those of each count. A binomial one is a rounded log-normal, unless it is 0."""
    if law.is_whole and not law.is_bounded:
        dispersion = law.parameters.get(DISPERSION.name, 1e-12)
        return found.log_ratio + log_negative_binomial(counts, counts, dispersion)
    zero, centre, spread, shift = found[:4]
    with np.errstate(all="ignore"):
        positive = np.where(counts > 0, counts, 1)
        if law.is_whole:
            # A count of 1 takes the whole lower tail.
            high = np.log(positive + shift + 0.5)
            low = np.where(positive > 1, np.log(positive + shift - 0.5), -50)
            logs = log_normal_mass((low + high) / 2 - centre, (high - low) / 2, np.sqrt(spread))
        else:
            squares = (np.log(positive) - centre) ** 2 / spread
            logs = -(squares + np.log(2 * math.pi * spread)) / 2 - np.log(positive)
        return np.where(counts > 0, np.log(1 + 1e-15 - zero) + logs, np.log(zero))


def _starts(
    parameters: ParameterMap, sequence: CountSequence, tables: MomentTables, is_final: bool
) -> Any:
    """The kernel's `initial`."""
    mean, variance = tables.initial.swapaxes(0, 1)
    is_start, doubt = sequence.gaps < 0, 0 * mean
    if not isinstance(parameters.start, FirstCount):
        dead = is_final * np.exp(-mean)
        alive = mean / (1 - dead)
        return np.stack([dead, alive, (variance + mean**2) / (1 - dead) - alive**2, doubt], axis=1)
    first, added = sequence.first_counts, sequence.added[is_start]
    is_empty = (first == 0) & (added <= 0)
    dead = doubt + is_final * is_empty
    if (is_seen := ~sequence.are_exact & (not parameters.counts.is_perfect)).any():
        p, a, b = np.moveaxis(tables.noise[:, is_start][:, is_seen], 2, 0)
        counted, is_empty = first[is_seen], is_empty[is_seen]
        # These are the moments under a prior that is flat in the log size.
        hidden = 1 + _UNSEEN * a / p**2 if is_final else a / p**2
        size = np.where(counted > 0, counted / p * (1 + b / p**2), hidden)
        size = np.where(size.real > added[is_seen], size, added[is_seen]) + 1e-9
        spread = np.log(1 + (a / (size + 1e-9) + b) / p**2 * np.where(counted > 0, 1, _UNSEEN))
        logs, alike = np.log(size) - spread / 2, ~sequence.outliers
        pooled = _pooled(logs[:, alike], spread[:, alike] + 1e-12)
        logs[:, alike], spread[:, alike], doubt[:, np.flatnonzero(is_seen)[alike]] = pooled
        mean[:, is_seen] = size = np.exp(logs + spread / 2)
        variance[:, is_seen] = size**2 * (np.exp(spread) - 1)
        # Most of those that are never seen were never there.
        is_never = np.array([not (x > 0).any() for x in sequence.by_series(sequence.counts)])
        share = (is_never[is_seen][is_empty].sum() + 0.5) / (is_empty.sum() + 1)
        dead[:, is_seen] *= share * (1 - (a / p).real.clip(0, 1) * _UNSEEN)
    return np.stack([dead, mean, variance, doubt], axis=1)


def _pooled(logs: Any, variances: Any) -> tuple[Any, Any, Any]:
    """Shrink many log sizes towards their mean, as DerSimonian and Laird do.

    The last result is the slope of each in the common doubt. That covers the error of the mean,
    and the error of treating a small count's likelihood as log-normal.
    """
    if (number := logs.shape[1]) < _FEWEST_POOLED:
        return logs, variances, 0 * logs

    def total(values: Any) -> Any:
        return values.sum(axis=1, keepdims=True)

    weights, usual = 1 / (variances + total(variances) / number), total(variances) / number
    deviations = logs - total(weights * logs) / total(weights)
    excess = total(weights * (deviations**2 - variances)) / total(weights)
    between = (excess + np.sqrt(excess**2 + usual**2 * (0.25 + 8 / number))) / 2
    weights = 1 / (variances + between)
    centre, kept = total(weights * logs) / total(weights), between * weights
    doubt = (1 - kept) * np.sqrt(1 / total(weights) + between**2)
    return centre + kept * (logs - centre), kept * variances, doubt


def _cut(sequence: CountSequence, common: Floats) -> tuple[Pieces, Floats, Integers]:
    """Finer pieces, with the length of any own block that each begins, and its common block."""
    bounds, segments, lengths = sequence.pieces
    numbers, during, finer, own, blocks = (list[Any]() for _ in range(5))
    firsts = np.flatnonzero(sequence.gaps < 0)
    for first, stop in pairwise([*firsts.tolist(), len(sequence.gaps)]):
        times, pieces = sequence.times[first:stop], slice(bounds[first + 1], bounds[stop])
        changes = times[0] + lengths[pieces].cumsum()
        edges = period_ends(times)
        inner = np.concatenate([changes, edges, common])
        inner = inner[(times[0] < inner) & (inner < times[-1])]
        # The counts' own times are kept as they are, and others that round to them are dropped.
        after = times.searchsorted(inner)
        is_apart = np.minimum(times[after] - inner, inner - times[after - 1]) > SAME_TIME
        ends = np.sort(np.append(times, np.unique(inner[is_apart])))
        middles, spent = (ends[:-1] + ends[1:]) / 2, np.diff(ends)
        index = (edges.searchsorted(middles) - 1).clip(0, max(len(edges) - 2, 0))
        latest = np.maximum.accumulate(np.append(-1, np.where(spent > 0, index, -1)))
        spans = np.append(np.diff(edges), 1)[index] * ((index > latest[:-1]) & (spent > 0))
        places = ends.searchsorted(times) + np.arange(len(times)) - times.searchsorted(times)
        numbers += [[1], np.diff(places)]
        which = changes.searchsorted(middles).clip(max=len(changes) - 1)
        during += [[0], segments[pieces][which]]
        finer += [[-1.0], spent]
        own += [[0.0], spans]
        blocks += [[0], (common.searchsorted(middles) - 1).clip(0, max(len(common) - 2, 0))]
    ends = np.append(0, np.concatenate(numbers).cumsum())
    cut = Pieces(ends, np.concatenate(during).astype(np.int64), np.concatenate(finer))
    return cut, np.concatenate(own), np.concatenate(blocks).astype(np.int64)
