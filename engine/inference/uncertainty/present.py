"""What a fit's counts say of a population's size, at its last count or later."""

import numpy as np

from engine.inference.fitting import Fit
from engine.markov.filters.forward import ForwardFilter
from engine.markov.filters.gaussian import gaussian_filter
from engine.models.base import COMPLEX_STEP
from engine.observation import FixedSize, SizeDistribution
from engine.observation.filtered import NormalSize, TabulatedSize
from engine.observation.series import CountSequence, Series

# A distribution is moved on exactly over so many of its standard deviations, unless that takes more
# states than this. It is then nearly normal.
_DEVIATIONS, _MOST_STATES = 15, 3000


def present_size(result: Fit, series: Series, now: float | None = None) -> SizeDistribution:
    """The filtering distribution, with its derivatives in the fit's unknowns."""
    _, whole, _, counts, start, _, pooled = result.internals
    likelihood = whole.part_with(series)
    model, names = result.model, likelihood.space.names
    sequence = CountSequence.of([series], likelihood.space.has_common_start)
    wait = 0.0 if now is None else now - series.times[-1]
    if counts.is_perfect:
        size: SizeDistribution = FixedSize(int(series.counts[-1]))
        if not wait or model.is_stuck_at(series.counts[-1]):
            return size
    elif likelihood.transition == "diffusion":
        return _normal(result, sequence, wait)
    else:
        own = sequence
        if pooled and not series.first_exact:
            own, start = CountSequence.of([Series(series.times, series.counts)], True), pooled
        last = ForwardFilter(own, likelihood.width).run(model, counts, start, names)
        size = TabulatedSize(names, last.sizes, last.log_jet)
    if not wait:
        return size
    from engine.markov.uniformisation import propagate

    rough = _normal(result, sequence, wait)
    reach = rough.moments[0] + _DEVIATIONS * (rough.moments[1] ** 0.5 + 2)
    top = min(max(reach, size.plausible_range(1, model.largest)[1] + 20), model.largest)
    if top > _MOST_STATES:
        return rough
    sizes = np.arange(int(top) + 1)
    rates = model.rate_table(sizes.astype(float), names)
    [(pmf, *derivatives)] = propagate(size.jet(sizes, names)[None], *rates, wait, 10)
    pmf = pmf.clip(1e-300)
    return TabulatedSize(names, sizes, np.vstack([np.log(pmf), derivatives / pmf]))


def _normal(result: Fit, sequence: CountSequence, wait: float) -> NormalSize:
    theta, space = result.internals.theta, result.internals.likelihood.space
    counts, start, values = space.split((theta + 1j * COMPLEX_STEP * np.eye(len(theta)))[None])
    least = 0 if wait else np.nan_to_num(counts.least_size(sequence.counts[-1]))
    missed = sequence._replace(
        counts=np.append(sequence.counts, np.nan), gaps=np.append(sequence.gaps, wait)
    )
    found = gaussian_filter(result.model, counts, start, missed, values)
    mean, variance = (
        np.append(x[0, -1].real, x[:, -1].imag / COMPLEX_STEP / np.exp(theta))
        for x in (found.size, found.size_variance)
    )
    return NormalSize(space.names, mean, variance, int(least), result.model.largest)
