"""The information of counts whose growth rates have noise, from the moments of their logarithms.

A relative change of the size at time s is multiplied by F(t) / F(s) by time t. A deviation of the
growth rate in some period therefore moves the log size by F(t) times the integral of 1 / F over
that period, and births and deaths add the variance F(t)² times the integral of
(birth + death) / (m F)², where m is the mean path. With the counts' own errors, that gives the
covariance S of one population's log counts, and the covariance C that all have in common.

The mean of N populations has the covariance S / N + C, and their contrasts have S. The information
is that of these normal variables, with the sizes of the noise as nuisance parameters. Its part from
the means is the quasi-likelihood's, which holds for small counts too. The part from the covariances
is taken at a fixed mean path, as a count's variance follows its own size and not that path.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError
from popdesign.engine.information.base import Batch, Estimate, Experiment, Structure
from popdesign.engine.information.method import Method, small_gap
from popdesign.engine.markov.moments import exprel, moments_along
from popdesign.engine.models.base import COMPLEX_STEP
from popdesign.engine.observation import SizeDistribution
from popdesign.engine.observation.filtered import DeviatingSize
from popdesign.engine.study.noise import Noise

_STEPS = 120  # of the grid on which the integrals are taken,
_MOST_BLOCKS = 60  # and the most blocks that the periods are joined into
_ODE_RTOL = 1e-8
_MOST_MEMBERS = 8  # of the populations that start differently, which stand for all
_MOST_LOG = 150.0  # of F. Beyond it a change is forgotten, and squares would overflow.
_NUMBERS = 2_000_000  # a batch is split beyond so many


class Mixed(Method):
    """Takes the log counts as jointly normal. It takes no tolerance."""

    name = "mixed"
    meets_rtol = False

    @classmethod
    def supports(cls, structure: Structure) -> bool:
        return True

    def seconds(self, experiment: Experiment, times: Floats, rtol: float) -> float:
        moments = 2e-3 if experiment.segments[0].model.is_logistic else 5e-2
        return moments + self.batch_seconds(experiment, times, rtol)

    def evaluate(self, experiment: Experiment, times: Floats, rtol: float) -> Estimate:
        """The error is that of its own matrix, and not its distance from the exact one."""
        fine, rough = (
            _Paths(experiment, steps).matrices(times[None])[0] for steps in (2 * _STEPS, _STEPS)
        )
        if not np.isfinite(fine).all():
            raise InputError(
                f"the moments of {experiment.segments[-1].model!r} overflow by time {times[-1]:g}. "
                "Use a shorter study."
            )
        return Estimate(fine, float(np.abs(fine - rough).max() + 1e-9 * np.abs(fine).max()))

    def batch(self, experiment: Experiment, values: Mapping[str, Floats], rtol: float) -> Batch:
        each = [_Paths(one, _STEPS) for one in experiment.variants(values)]
        return lambda schedules: np.stack([paths.matrices(schedules) for paths in each], axis=1)

    def batch_seconds(
        self, experiment: Experiment, times: Floats, rtol: float, scenarios: int = 1
    ) -> float:
        members = min(len(experiment.timeline.initial.members[0]), _MOST_MEMBERS)
        entries = (len(experiment.unknowns) + 3) * len(times) * (1 + len(times) / 10)
        return 1e-5 + 3e-6 * scenarios * members * entries

    def min_gap(self, n: int, t_max: float, asked: float | None) -> float:
        """It credits a gap however short, but not one of length 0."""
        return small_gap(n, t_max) if asked is None else max(asked, 1e-4 * t_max / n)


class _Paths:
    """The mean paths of an experiment's populations, over [member, unknown that is stepped]."""

    def __init__(self, experiment: Experiment, steps: int) -> None:
        self._timeline = timeline = experiment.timeline
        parameters, unknowns = timeline.parameters, experiment.unknowns
        members, self._weights = _members(timeline.initial)
        self._shape = len(members), len(unknowns)
        self._populations = experiment.populations * self._weights.sum()
        self._noise = parameters.noise or Noise()
        eye = 1j * COMPLEX_STEP * np.eye(len(unknowns))
        self._values = {
            name: np.tile(
                value + eye[unknowns.index(name)] if name in unknowns else value + 0 * eye[0],
                len(members),
            )
            for name, value in experiment.parameters.items()
        }
        first = parameters.resolve(dict(timeline.covariates[0]), self._values)
        starts = [
            one.split({n: x[: len(unknowns)] for n, x in first.items()})[0] for one in members
        ]
        mean, variance = (
            np.array(
                [x.moments[j] + 1j * COMPLEX_STEP * x.moment_gradients(unknowns)[j] for x in starts]
            )
            for j in (0, 1)
        )
        self._start = mean.ravel() + 1e-9
        self._start_variance = variance / (mean.real + 1e-9) ** 2
        known = [x if isinstance(x, DeviatingSize) else None for x in members]
        self._u = np.array(
            [
                np.append(
                    [x.u_variance, x.u_covariance], x.u[[1 + x.unknowns.index(n) for n in unknowns]]
                )
                if x
                else np.eye(2 + len(unknowns))[0]
                for x in known
            ]
        )
        end = 1.001 * experiment.horizon or 1.0
        length = math.ceil(end / _MOST_BLOCKS)
        self._edges = np.append(np.arange(0, end, length), end).astype(float)
        self._spans = np.full(len(self._edges) - 1, length)
        changes = [time for time in timeline.changes if time < end]
        self._grid = grid = np.unique([*np.linspace(0, end, steps), *self._edges, *changes])
        with np.errstate(all="ignore"):
            self._moments = moments_along(timeline, self._values, self._start, end, _ODE_RTOL)
            mean, self._logs = self._at(grid[None])
            middles, widths = (grid[1:] + grid[:-1]) / 2, np.diff(grid)[:, None, None]
            sizes = np.sqrt(mean[0, 1:] * mean[0, :-1]).real
            self._events = np.zeros((len(middles), *self._shape), complex)
            for i, covariates in enumerate(timeline.covariates):
                own = parameters.split(parameters.resolve(dict(covariates), self._values))[2]
                is_own = timeline.indices(middles) == i
                flat = sizes[is_own].reshape(-1, len(self._start))
                total = np.add(*parameters.model.rates_at(flat, own)) / flat**2
                self._events[is_own] = total.reshape(-1, *self._shape)
            before, change = self._logs[0, :-1], np.diff(self._logs[0], axis=0)
            parts = (widths * np.exp(-before) * exprel(-change))[..., :1].real
            squares = self._events * widths * np.exp(-2 * before) * exprel(-2 * change)
            self._integrals = [np.insert(x.cumsum(axis=0), 0, 0, axis=0) for x in (parts, squares)]

    def _at(self, schedules: Floats) -> tuple[Any, Any]:
        """The mean and log F, over [schedule, time, member, unknown]."""
        mean, rho, _ = (x.reshape(*schedules.shape, *self._shape) for x in self._moments(schedules))
        logs = np.log(np.where(rho.real > 1e-300, rho, 1e-300)).cumsum(axis=1)
        logs += np.log(self._start.reshape(self._shape) / mean)
        return mean, np.where(abs(logs.real) < _MOST_LOG, logs, np.sign(logs.real) * _MOST_LOG)

    def matrices(self, schedules: Floats) -> Floats:
        """The information of each schedule, for each of the experiment's populations."""
        count, n = schedules.shape
        if count > 1 and count * n * max(n, _MOST_BLOCKS) * math.prod(self._shape) > _NUMBERS:
            return np.concatenate([self.matrices(half) for half in np.array_split(schedules, 2)])
        with np.errstate(all="ignore"):
            total = self._total(schedules)
        return np.asarray(total * self._weights.sum() / self._populations)

    def _total(self, schedules: Floats) -> Floats:
        n, k = schedules.shape[1], self._shape[1]
        mean, logs = self._at(schedules)
        step = (self._grid.searchsorted(schedules, "right") - 1).clip(0, len(self._grid) - 2)
        width, before = (schedules - self._grid[step])[..., None, None], self._logs[0][step]
        latest = (width * np.exp(-before) * exprel(before - logs))[..., :1].real
        reach = self._integrals[0][step] + latest
        squares = self._events[step] * width * np.exp(-2 * before) * exprel(2 * (before - logs))
        events = self._integrals[1][step] + squares + self._start_variance
        # From here on the axes are [schedule, member, unknown or block, time].
        mean, factor, reach, events = (
            np.moveaxis(x, 1, -1) for x in (mean, np.exp(logs), reach, events)
        )
        p, error = self._counted(schedules, mean)
        earlier = np.minimum.outer(np.arange(n), np.arange(n))
        chance = factor[..., None] * factor[..., None, :] * events[..., earlier]
        chance += error[..., None] * np.eye(n)
        factor = factor[:, :, :1].real
        ends = self._integrals[0][self._grid.searchsorted(self._edges)].swapaxes(0, 1)
        periods = factor * np.diff(np.minimum(reach, ends), axis=2) / np.sqrt(self._spans)[:, None]
        steady, (u, own, common) = (factor * reach)[:, :, 0], self._noise.deviations
        slopes = np.imag(p * mean) / np.real(p * mean) / COMPLEX_STEP
        slopes = np.nan_to_num(slopes + u * steady[:, :, None] * self._u[:, 2:, None])
        of_periods, of_u = (
            periods.swapaxes(2, 3) @ periods,
            steady[..., None] * steady[..., None, :],
        )
        cross = u * self._u[:, 1, None, None] * factor[:, :, 0, :, None] * steady[..., None, :]
        covariance = chance[:, :, 0].real + own**2 * of_periods + cross + cross.swapaxes(2, 3)
        covariance += u**2 * self._u[:, 0, None, None] * of_u
        covariance = np.nan_to_num(covariance, nan=1e100).clip(-1e100, 1e100)
        diagonal = np.einsum("...ii->...i", covariance)
        diagonal += 1e-10 * diagonal + 1e-30
        inverse, numbers = (
            np.linalg.inv(covariance),
            self._weights * self._populations / self._weights.sum(),
        )

        # The common deviations are coefficients with a normal prior, and are integrated out.
        loadings = np.concatenate([slopes, common * periods], axis=2)
        joint = np.tensordot(loadings @ inverse @ loadings.swapaxes(2, 3), numbers, (1, 0))
        of_common = joint[:, k:, k:] + np.eye(len(self._spans))
        from_means = joint[:, :k, :k] - joint[:, :k, k:] @ np.linalg.solve(
            of_common, joint[:, k:, :k]
        )

        # The squares of small counts scatter more than normal ones do.
        variance = np.real(p * mean)[:, :, 0] ** 2 * diagonal
        damping = (1 + 1 / (2 * variance + 1e-12)) ** -0.25
        changes = [np.nan_to_num(np.moveaxis(chance.imag, 2, 0)) / COMPLEX_STEP]
        changes.append(
            np.array([of_periods, of_u, 0 * of_u])[[bool(self._noise.environment), bool(u), True]]
        )
        stacked = np.concatenate(changes) * damping[..., None] * damping[..., None, :]
        contrasts = (
            _of_covariances(inverse, stacked)
            * (numbers * (1 - 1 / self._populations))[:, None, None]
        )
        # The mean of the populations is taken to be like the largest kind's.
        i, shared = int(numbers.argmax()), self._populations * of_periods
        stacked[-1] = shared * (self._populations > 1 and bool(self._noise.environment))
        of_mean = np.linalg.inv(covariance[:, i] + common**2 * shared[:, i])
        total = contrasts.sum(axis=1) + _of_covariances(of_mean, stacked[:, :, i])
        scales = np.sqrt(np.einsum("...ii->...i", total)[:, k:, None]).clip(1e-150)
        across, nuisances = (
            total[:, k:, :k] / scales,
            total[:, k:, k:] / scales / scales.swapaxes(1, 2),
        )
        lost = across.swapaxes(1, 2) @ np.linalg.solve(
            nuisances + 1e-9 * np.eye(len(scales[0])), across
        )
        found = from_means + total[:, :k, :k] - lost
        return np.asarray((found + found.swapaxes(1, 2)) / 2)

    def _counted(self, schedules: Floats, mean: Any) -> tuple[Any, Any]:
        """p, and the variance of a count's log given the size, at a fixed mean count."""
        parameters, where = self._timeline.parameters, self._timeline.indices(schedules)
        each = [parameters.resolve(dict(own), self._values) for own in self._timeline.covariates]
        own = {
            name: np.moveaxis(np.array([x[name] for x in each])[where], 1, -1).reshape(mean.shape)
            for name in parameters.counts.parameters
        }
        law = parameters.counts.split(own)[0]
        counts, excess = np.real(law.p * mean).clip(1e-30), law.curvature / law.p**2
        return law.p, (law.variance(1.0) - law.curvature) / law.p / counts + excess


def _of_covariances(inverse: Floats, changes: Floats) -> Floats:
    """tr(S⁻¹ S' S⁻¹ S') / 2, for the derivatives along the first axis of `changes`."""
    weighted = inverse @ changes
    return np.asarray(np.einsum("a...ij,b...ji->...ab", weighted, weighted) / 2)


def _members(initial: SizeDistribution) -> tuple[list[SizeDistribution], Floats]:
    """At most a few, evenly spaced among the populations by size, and how many each stands for."""
    members, weights = initial.members
    if len(members) <= _MOST_MEMBERS:
        return list(members), weights
    middles = (np.arange(_MOST_MEMBERS) + 0.5) * weights.sum() / _MOST_MEMBERS
    chosen = weights.cumsum().searchsorted(middles)
    return [members[i] for i in chosen], np.full(_MOST_MEMBERS, weights.sum() / _MOST_MEMBERS)
