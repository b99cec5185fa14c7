"""Likelihood-ratio tests of a fit against wider models: with counting error, or with crowding."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.inference.likelihoods.gaussian import GaussianLikelihood
from engine.inference.likelihoods.likelihood import Likelihood
from engine.inference.parameters.scoring import score_search
from engine.inference.parameters.search import Optimum
from engine.inference.parameters.space import ParameterSpace
from engine.models import Model
from engine.models.base import Rates
from engine.models.growth import capacity
from engine.observation import DISPERSION, Binomial, CountDistribution, FirstCount, Start
from engine.observation.negative_binomial import NegativeBinomial
from engine.observation.series import Series, thinned
from engine.quantities import P, Quantity

# Twice the gain in log-likelihood at which counting error, or crowding, is reported. The usual 2.71
# for a parameter on its boundary warns of one clean series in nine, if there are twenty counts.
_ERROR_RATIO, _CROWDING_RATIO = 4.5, 12.0
# Counting error is harmless unless it multiplies the birth rate or the squared residuals by the
# first of these. At the second ratio it is reported all the same.
_INFLATION, _PLAIN_RATIO = 2.0, 20.0
# A test needs so many more counts than the fit has unknowns.
SPARE_COUNTS = 2
# No model can have this name, which is no identifier.
_CROWDING = Quantity("extra crowding", "the death rate for each pair of individuals")
_NEGLIGIBLE = 1e-12
# Imperfect binomial counts with a lower mean than this are too skewed for the Gaussian likelihood.
_LEAST_MEAN = 3.0
# A small series among large ones rewards any model that blurs its start. So a first count must
# reach this number, or this share of their mean. Choosing by later counts would feign growth.
_ENOUGH_FIRST, _FAR_SMALLER = 10, 0.2
# So many counts show any fault that matters, so further series are left out.
_ENOUGH_COUNTS = 5000


@dataclass(frozen=True)
class _OverdispersedBinomial(Binomial):
    """Binomial counts with a further error in proportion to their mean. Only its moments hold."""

    quantities = (P, DISPERSION)
    dispersion: Any

    @property
    def is_perfect(self) -> bool:
        return False

    def variance(self, size: Any) -> Any:
        return super().variance(size) + self.dispersion * (self.p * size) ** 2

    def least_size(self, counts: Any) -> Any:
        return np.minimum(counts, 1)


def error_and_crowding(likelihood: Likelihood, theta: Floats) -> tuple[float, bool]:
    """Test for counting error, and for crowding. Return the relative error, or 0, and the latter.

    Each can pass for the other, so if both fit better, each must also add to the other.
    """
    space, pairs = likelihood.space, likelihood.pairs
    model, counts, start = space.build(theta)
    data = _tested(likelihood.data, counts, start)
    later = sum(len(one.times) - (not space.has_common_start) for one in data)
    if later < len(theta) + SPARE_COUNTS:
        return 0.0, False
    size = min((pairs.ends.mean() + 1) / counts.p, 0.9 * model.largest)
    may_crowd = capacity(model) is None and model.largest == np.inf
    extras = {} if DISPERSION in counts.quantities else {DISPERSION.name: 0.05}
    if may_crowd:
        extras[_CROWDING.name] = 1 / (size * np.mean(pairs.gaps))
    if not extras or (DISPERSION.name in extras and DISPERSION.name in model.values):
        return 0.0, False
    wide, k = _widened(space, model, extras), len(theta)
    rough, typical = GaussianLikelihood(wide, data), np.append(theta, wide.high[k:] - 5)

    def best(free: Sequence[str], start: Floats) -> Optimum:
        is_free = [name not in extras or name in free for name in wide.names]
        part = replace(wide, high=np.where(is_free, wide.high, wide.low))
        return score_search(rough, rough.information, part, start, typical, 0.02)[0]

    null = best((), np.append(theta, wide.low[k:]))
    if not math.isfinite(null.value):
        return 0.0, False
    needed = {DISPERSION.name: _ERROR_RATIO / 2, _CROWDING.name: _CROWDING_RATIO / 2}
    fits = {name: best([name], null.theta) for name in extras}
    fits = {name: found for name, found in fits.items() if found.value - null.value > needed[name]}
    if len(fits) == 2:
        leader = max(fits, key=lambda name: fits[name].value - needed[name])
        [other], both = fits.keys() - {leader}, best(list(extras), fits[leader].theta)
        adds = both.value - fits[leader].value > needed[other]
        fits = dict.fromkeys(fits, both) if adds else {leader: fits[leader]}
    error = 0.0
    if noisy := fits.get(DISPERSION.name):
        births = wide.rates(np.array([null.theta, noisy.theta]), np.array([size]))[0][:, 0]
        is_inflated = births[0] > _INFLATION * births[1]
        is_scattered = np.nanmean(rough.residuals(null.theta) ** 2) > _INFLATION
        if is_inflated or is_scattered or noisy.value - null.value > _PLAIN_RATIO / 2:
            error = math.exp(noisy.theta[k] / 2)
    return error, _CROWDING.name in fits


def _tested(data: Sequence[Series], counts: CountDistribution, start: Start) -> Sequence[Series]:
    """The series that the Gaussian likelihood suits. If they are the lesser part, none."""
    data = thinned(data, _ENOUGH_COUNTS)
    if counts.is_perfect or start == FirstCount(True):
        return data
    if isinstance(start, FirstCount):
        least = min(_ENOUGH_FIRST, _FAR_SMALLER * np.mean([one.counts[0] for one in data]))
        data = [one for one in data if one.counts[0] >= least]
    if not counts.is_bounded:
        return data
    means = np.array([one.counts.mean() for one in data])
    is_large = means >= _LEAST_MEAN
    return list(itertools.compress(data, is_large)) if means @ is_large > means.sum() / 2 else []


def _widened(space: ParameterSpace, fitted: Model, extras: dict[str, float]) -> ParameterSpace:
    """The space with further unknowns, given by their scales, and without its constraints."""
    model, counts = space.model, space.counts
    if DISPERSION.name in extras:
        counts = (_OverdispersedBinomial if counts.is_bounded else NegativeBinomial)(1.0, 1.0)
    if _CROWDING.name in extras:

        class Crowded(Model):
            name = fitted.name
            quantities = (*fitted.form(fitted.values), _CROWDING)

            @staticmethod
            def rates(z: Any, **values: Any) -> Rates:
                crowding = values.pop(_CROWDING.name)
                birth, death = fitted.rates_at(z, values)
                return birth, death + crowding * z * z

        model = Crowded
    scales = np.log(list(extras.values()))
    low, high = (
        np.append(space.low, scales + math.log(_NEGLIGIBLE)),
        np.append(space.high, scales + 5),
    )
    names = (*space.names, *extras)
    return replace(
        space, model=model, counts=counts, names=names, low=low, high=high, constraints=()
    )
