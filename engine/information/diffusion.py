"""The information of the Gaussian diffusion approximation, after Pagendam and Pollett.

For counts with mean u and covariance S, it is u'ᵀ S⁻¹ u' + tr(S⁻¹ S' S⁻¹ S') / 2. The moment
equations give the mean size m, the factor rho by which a deviation grows over each gap, and the
variance w that the gap adds. A count has the mean p m, and the variance v given the size.

Counts are strongly correlated, so each is first reduced by rho times the one before. That changes
no information, and leaves S = p² diag(w) + L diag(v) Lᵀ, where L is the reducing matrix.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.cautions import Caution, CautionKind, Cautions
from engine.costs.information import diffusion_seconds
from engine.errors import InputError
from engine.information.base import Batch, Estimate, Experiment, Method
from engine.markov.moments import Moments, solve_moments
from engine.models.base import COMPLEX_STEP
from engine.models.logistic import Logistic
from engine.observation import DISPERSION, CountDistribution, SizeDistribution

# These are rules of thumb for a Gaussian approximation. Below them it comes with a warning.
_FEWEST_INDIVIDUALS, _FEWEST_EVENTS = 20, 5
# A search solves the moment equations to this tolerance, and a reported value to a hundredth of it.
# It was set by trial, and a test against the closed forms checks the error that is reported.
_ODE_RTOL = 1e-8
# A batch is split if its covariance matrices would take more than 16 MB.
_BATCH_NUMBERS = 2_000_000


def _batch(experiment: Experiment, values: Mapping[str, Floats], _rtol: float) -> Batch:
    return _matrices(experiment, values, _ODE_RTOL)[0]


def _matrices(
    experiment: Experiment, values: Mapping[str, Floats], ode_rtol: float
) -> tuple[Batch, Callable[[Floats], Moments]]:
    """Return a batch, and its moments. Derivatives come from a complex step in each unknown."""
    model, k = experiment.model, len(experiment.unknowns)
    members, weights = experiment.observation.initial.members
    # Each population that starts differently counts as another set of parameters.
    sets, stepped = max(map(len, values.values()), default=1) * len(members), {}
    for name, value in (experiment.parameters | dict(values)).items():
        steps = 1j * COMPLEX_STEP * (np.array(experiment.unknowns) == name)
        each = np.broadcast_to(value, sets // len(members)).repeat(len(members))
        stepped[name] = (each[:, None] + steps).ravel()
    observation, stepped = experiment.observation.split(stepped)
    columns = {name: x.reshape(sets, k, 1) for name, x in observation.counts.parameters.items()}
    counts, _ = observation.counts.split(columns)
    x0, initial_variance = _initial_moments(observation.initial, experiment.unknowns, sets)
    with np.errstate(all="ignore"):
        # Differences in the times reach a little beyond the horizon.
        moments = solve_moments(model, stepped, x0, 1.001 * experiment.horizon or 1.0, ode_rtol)

    def matrices(schedules: Floats) -> Floats:
        count, n = schedules.shape
        if count > 1 and count * sets * k * n * n > _BATCH_NUMBERS:
            return np.concatenate([matrices(half) for half in np.array_split(schedules, 2)])
        with np.errstate(all="ignore"):
            mean, rho, w = (
                x.reshape(count, n, sets, k).transpose(0, 2, 3, 1) for x in moments(schedules)
            )
            w[..., 0] += rho[..., 0] ** 2 * initial_variance.reshape(sets, k)
            each = _gaussian_information(mean, rho, w, counts)
            return np.tensordot(weights, each.reshape(count, -1, len(members), k, k), (0, 2))

    return matrices, moments


def _initial_moments(initial: SizeDistribution, unknowns: Sequence[str], sets: int) -> Any:
    """The mean and the variance with their complex steps, over [2, set × unknown]."""
    members, k = initial.members[0], len(unknowns)
    moments = np.empty((2, sets // len(members), len(members), k), complex)
    for i, member in enumerate(members):
        steps = 1j * COMPLEX_STEP * member.moment_gradients(unknowns)
        for j, moment in enumerate(member.moments):
            moments[j, :, i] = (np.reshape(moment, (-1, k)) if np.ndim(moment) else moment) + steps[
                j
            ]
    return moments.reshape(2, -1)


def _gaussian_information(m: Floats, rho: Floats, w: Floats, counts: CountDistribution) -> Floats:
    """The moments carry complex steps. Their last axes are the unknown stepped, and the count."""
    v, n = counts.variance(m), m.shape[-1]
    if DISPERSION in counts.quantities:
        v = v + counts.curvature * size_variances(rho, w)
    mean, w = counts.p * m, counts.p**2 * w
    rho, d_rho = rho.real[..., :1, :], rho.imag / COMPLEX_STEP
    carried = w.real[..., :1, :]
    covariance = _reduced(carried, v.real[..., :1, :], rho)
    d_covariance = _reduced(w.imag, v.imag, rho) / COMPLEX_STEP
    # L is held fixed, so a change in rho carries earlier variance forward to later counts.
    for i in range(1, n):
        cross = d_rho[..., i, None] * carried[..., :i]
        d_covariance[..., i, :i] += cross
        d_covariance[..., :i, i] += cross
        carried = carried * np.where(np.arange(n) < i, rho[..., i, None], 1)
    d_mean = mean.imag / COMPLEX_STEP
    d_mean[..., 1:] -= rho[..., 1:] * d_mean[..., :-1]

    # A count without variance, such as a perfect recount, tells nothing.
    variance = np.einsum("...ii->...i", covariance)
    variance[variance <= 0] = np.inf
    scale = variance**-0.5
    correlation = covariance * scale[..., None] * scale[..., None, :]
    np.einsum("...ii->...i", correlation)[...] = 1
    inverse = np.eye(n)
    if v.real.any():
        inverse = np.linalg.inv(np.nan_to_num(correlation) + 1e-15 * inverse)
    inverse = inverse * scale[..., None] * scale[..., None, :]
    weighted = inverse @ d_covariance
    from_mean = d_mean @ inverse[..., 0, :, :] @ d_mean.swapaxes(-1, -2)
    return np.asarray(from_mean + np.einsum("...aij,...bji->...ab", weighted, weighted) / 2)


def size_variances(rho: Floats, w: Floats) -> Floats:
    """The variance of the size at each count, along the last axis."""
    variances = np.array(w)
    for i in range(1, w.shape[-1]):
        variances[..., i] += rho[..., i] ** 2 * variances[..., i - 1]
    return variances


def _reduced(diagonal: Floats, independent: Floats, rho: Floats) -> Floats:
    """Return diag(diagonal) + L diag(independent) Lᵀ."""
    n = diagonal.shape[-1]
    out, i = np.zeros((*diagonal.shape, n)), np.arange(n)
    out[..., i, i] = diagonal + independent
    out[..., i[1:], i[1:]] += rho[..., 1:] ** 2 * independent[..., :-1]
    out[..., i[1:], i[:-1]] = out[..., i[:-1], i[1:]] = -rho[..., 1:] * independent[..., :-1]
    return out


def _seconds(experiment: Experiment, times: Floats, _rtol: float) -> float:
    has_closed_form = isinstance(experiment.model, Logistic)
    return diffusion_seconds(len(times), len(experiment.unknowns), has_closed_form)


def _evaluate(experiment: Experiment, times: Floats, _rtol: float) -> Estimate:
    """The error is that of the approximation's own matrix, not its distance from the exact one."""
    if times[-1] == 0 and not experiment.observation.initial.moments[1]:
        return Estimate(np.zeros((len(experiment.unknowns),) * 2), 0.0)
    matrices, moments = _matrices(experiment, {}, _ODE_RTOL / 100)
    [[matrix]] = matrices(times[None])
    if not np.isfinite(matrix).all():
        raise InputError(
            f"the moments of {experiment.model!r} overflow by time {times[-1]:g}. Use a shorter "
            "study."
        )
    error = 1e-12 * np.abs(matrix).max()
    if not isinstance(experiment.model, Logistic):
        error += np.abs(matrix - _batch(experiment, {}, 0)(times[None])).max() + 1e4 * error
    with np.errstate(all="ignore"):
        mean = moments(times[None]).mean[0, :, 0].real
    cautions = _cautions(experiment, times, mean)
    return Estimate((matrix + matrix.T) / 2, float(error), cautions=cautions)


def _cautions(experiment: Experiment, times: Floats, mean: Floats) -> Cautions:
    sizes, gaps = np.concatenate([[experiment.x0], mean]), np.diff(times, prepend=0.0)
    total = np.add(*experiment.model.rates_at(sizes))
    events = (gaps * (total[1:] + total[:-1]) / 2)[gaps > 0]
    cautions = []
    founders = experiment.x0 or np.inf  # An empty start is filled by arrivals, and is no concern.
    if min(founders, experiment.p * mean.min()) < _FEWEST_INDIVIDUALS:
        message = (
            f"the diffusion is used on counts below {_FEWEST_INDIVIDUALS}, where it can overstate "
            "the precision severalfold. Compare with method 'exact'."
        )
        cautions.append(Caution(CautionKind.SMALL_COUNTS, message))
    if events.min(initial=np.inf) < _FEWEST_EVENTS:
        message = (
            f"a gap between counts holds fewer than {_FEWEST_EVENTS} expected events, which the "
            "diffusion credits too much. Use wider gaps (min_gap), or method 'exact'."
        )
        cautions.append(Caution(CautionKind.SHORT_GAPS, message))
    return tuple(cautions)


DIFFUSION = Method("diffusion", _seconds, _evaluate, batch=_batch, meets_rtol=False)
