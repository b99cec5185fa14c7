"""What a fit's counts say of a population's size at its last count."""

import numpy as np

from engine.inference.fitting import Fit
from engine.inference.likelihoods.gaussian import GaussianLikelihood
from engine.markov.forward import ForwardFilter
from engine.models.base import COMPLEX_STEP
from engine.observation import FixedSize, SizeDistribution
from engine.observation.filtered import NormalSize, TabulatedSize
from engine.observation.series import CountSequence, Series


def present_size(result: Fit, series: Series) -> SizeDistribution:
    """The filtering distribution, with its derivatives in the fit's unknowns."""
    _, likelihood, theta, counts, start, _ = result.internals
    space = likelihood.space
    if counts.is_perfect:
        return FixedSize(int(series.counts[-1]))
    if result.transition == "diffusion":
        stepped = theta + 1j * COMPLEX_STEP * np.eye(len(theta))
        found = GaussianLikelihood(space, [series]).predictions(stepped)
        mean, variance = (
            np.append(x[0, -1].real, x[:, -1].imag / COMPLEX_STEP / np.exp(theta))
            for x in (found.size, found.size_variance)
        )
        least = counts.least_size(series.counts[-1])
        return NormalSize(space.names, mean, variance, int(least), result.model.largest)
    forward = ForwardFilter(CountSequence.of([series], space.has_common_start), likelihood.width)
    last = forward.run(result.model, counts, start, space.names)
    return TabulatedSize(space.names, last.sizes, last.log_jet)
