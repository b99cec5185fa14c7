"""The likelihood of counts with noise in the growth rate, or of which only moments are known."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.inference.likelihoods.diffusion import DiffusionLikelihood
from popdesign.engine.inference.likelihoods.gaussian import GaussianLikelihood, stepped
from popdesign.engine.inference.parameters.space import ParameterSpace
from popdesign.engine.markov.filters.mixed import MixedPredictions, log_probabilities
from popdesign.engine.markov.filters.observations import Observations
from popdesign.engine.models.base import COMPLEX_STEP
from popdesign.engine.observation import SizeDistribution
from popdesign.engine.observation.filtered import DeviatingSize
from popdesign.engine.observation.series import Series

_MOST = 20_000  # entries in one call, which bounds the memory


class FilteredLikelihood(GaussianLikelihood):
    """`GaussianLikelihood`, by the assumed-density filter."""

    def __init__(self, space: ParameterSpace, data: Observations, last: int | None = None) -> None:
        """The series `last` is filtered after all the others."""
        super().__init__(space, data)
        self._filter = data.mixed_filter(space.has_common_noise, last)
        self._latest: tuple[bytes, MixedPredictions] | None = None

    def filtered(self, rows: Any) -> MixedPredictions:
        """Filter the counts at each row of theta, which may be complex."""
        if self._latest is None or self._latest[0] != rows.tobytes():
            found = self._filter.run(self.space.parameters, self.space.unknowns(rows[None]))
            self._latest = rows.tobytes(), found
        return self._latest[1]

    def last_states(self, rows: Any, series: int) -> MixedPredictions:
        """The results at one series' last count, for each row. A few are filtered at a time."""
        entry = self.sequence.by_series(np.arange(len(self.sequence.gaps)))[series][-1]
        parts = np.array_split(
            rows, min(len(rows) * len(self.sequence.gaps) // _MOST + 1, len(rows))
        )
        each = [np.array(self.filtered(part))[..., entry] for part in parts]
        return MixedPredictions(*np.concatenate(each, axis=1))

    def values(self, rows: Any) -> Any:
        found = self._of_counts(rows)
        counts = self.sequence.counts[self._is_counted]
        law = self.space.parameters.split(self.space.unknowns(rows[None]))[0]
        totals = log_probabilities(law, counts, found).sum(axis=1)
        return np.where(np.isfinite(totals), totals, -np.inf)

    def information(self, theta: Floats) -> Floats:
        zero, centre, spread, shift = self._of_counts(stepped(theta))[:4]
        with np.errstate(all="ignore"):
            seen, variance = (1 - zero[0].real).clip(0), spread[0].real
            variance = variance + self.space.counts.is_whole * np.exp(-2 * centre[0].real) / 12
            parts = (
                zero.imag / np.sqrt(zero[0].real * seen + 1e-9),
                (centre.imag - shift.imag * np.exp(spread[0].real / 2 - centre[0].real))
                * np.sqrt(seen / variance),
                (spread.imag + 2 * shift.imag * (spread[0] / np.exp(centre[0])).real)
                * np.sqrt(seen / 2)
                / variance,
            )
            scaled = np.nan_to_num(np.hstack(parts) / COMPLEX_STEP)
            return np.asarray(np.nan_to_num(scaled @ scaled.T))

    def residuals(self, theta: Floats) -> Floats:
        """Quantile residuals: each count's place in its prediction, on a normal scale."""
        from scipy.special import ndtr, ndtri

        zero, centre, spread, shift = (x[0].real for x in self.filtered(theta[None])[:4])
        counts = self.sequence.counts
        with np.errstate(all="ignore"):
            rounding = self.space.counts.is_whole / (12 * (counts + shift) ** 2)
            errors = (np.log(counts + shift) - centre) / np.sqrt(spread + rounding)
            levels = np.where(counts > 0, zero + (1 - zero) * ndtr(errors), zero / 2)
            found = np.where((counts > 0) & (errors > 5), errors, ndtri(levels))
            return np.where(np.isnan(counts) | ((counts == 0) & (zero > 0.99)), np.nan, found)

    def _of_counts(self, rows: Any) -> MixedPredictions:
        """What was predicted of the counts, without the starts and the missed visits."""
        found, names = self.filtered(rows), ("zero", "centre", "spread", "shift", "log_ratio")
        own = {name: getattr(found, name)[:, self._is_counted] for name in names}
        return found._replace(**{n: x if np.iscomplexobj(rows) else x.real for n, x in own.items()})


class MixedLikelihood(DiffusionLikelihood):
    """The only method for noise, and for counts that have no probabilities of their own."""

    name = "assumed-density"
    takes_noise = True
    batch: ClassVar[int] = 5

    @property
    def notes(self) -> list[str]:
        return []

    @cached_property
    def gaussian(self) -> FilteredLikelihood:
        return FilteredLikelihood(self.space, self.data)

    def _totals(self, rows: Any) -> Any:
        return self.gaussian.values(rows)

    def present_size(
        self, theta: Floats, series: Series, wait: float, pooled: SizeDistribution | None
    ) -> SizeDistribution:
        own = FilteredLikelihood(self.space, self.data.ahead(series, wait))
        found = own.last_states(stepped(theta), 0)
        mean = (1 - found.extinct) * found.size
        variance = mean * found.size * np.exp(found.log_variance) - mean**2
        jets = (
            np.append(x[0].real, x.imag / COMPLEX_STEP / self.space.slopes(theta))
            for x in (mean, variance, found.u)
        )
        spreads = found.u_variance[0].real, found.u_covariance[0].real
        mean, variance, u = jets
        own_values = self.space.names, mean, variance, 0, self.space.model.largest
        return DeviatingSize(*own_values, u, *spreads)
