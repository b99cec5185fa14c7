"""The information of the Gaussian diffusion approximation, after Pagendam and Pollett.

For counts with mean u and covariance S, it is u'ᵀ S⁻¹ u' + tr(S⁻¹ S' S⁻¹ S') / 2. The moment
equations give the mean size m, the factor rho by which a deviation grows over each gap, and the
variance w that the gap adds. A count has the mean p m, and the variance v given the size.

Counts are strongly correlated, so each is first reduced by rho times the one before. That changes
no information, and leaves S = p² diag(w) + L diag(v) Lᵀ, where L is the reducing matrix.
If p changes between two counts, the ratio of the two joins that gap's rho.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.information.base import Batch, Experiment
from popdesign.engine.markov.moments import Moments, moments_along
from popdesign.engine.models.base import COMPLEX_STEP
from popdesign.engine.observation import DISPERSION, CountDistribution, SizeDistribution

ODE_RTOL = 1e-8  # of the moment equations in a search; a reported value takes a hundredth of it
_BATCH_NUMBERS = 2_000_000  # a batch is split if its covariance matrices would take over 16 MB


def gaussian_batch(
    experiment: Experiment, values: Mapping[str, Floats], ode_rtol: float = ODE_RTOL
) -> tuple[Batch, Callable[[Floats], Moments]]:
    """Return a batch, and its moments. Derivatives come from a complex step in each unknown."""
    timeline, k = experiment.timeline, len(experiment.unknowns)
    parameters, (members, weights) = timeline.parameters, timeline.initial.members
    # Each population that starts differently counts as another set of parameters.
    sets, stepped = max(map(len, values.values()), default=1) * len(members), {}
    for name, value in experiment.parameters.items():
        steps = 1j * COMPLEX_STEP * (np.array(experiment.unknowns) == name)
        each = np.broadcast_to(values.get(name, value), sets // len(members)).repeat(len(members))
        stepped[name] = (each[:, None] + steps).ravel()
    resolved = [parameters.resolve(dict(own), stepped) for own in timeline.covariates]
    of_counts = {
        name: np.array([own[name] for own in resolved]).T.reshape(sets, k, -1)
        for name in parameters.counts.parameters
    }
    initial = timeline.initial.split(resolved[0])[0]
    constant = parameters.counts.split(of_counts)[0]
    x0, initial_variance = _initial_moments(initial, experiment.unknowns, sets)
    with np.errstate(all="ignore"):
        # Differences in the times reach a little beyond the horizon.
        moments = moments_along(timeline, stepped, x0, 1.001 * experiment.horizon or 1.0, ode_rtol)

    def matrices(schedules: Floats) -> Floats:
        (count, n), counts = schedules.shape, constant
        if count > 1 and count * sets * k * n * n > _BATCH_NUMBERS:
            return np.concatenate([matrices(half) for half in np.array_split(schedules, 2)])
        if timeline.changes:
            where = timeline.indices(schedules)
            own = {name: np.moveaxis(x[..., where], 2, 0) for name, x in of_counts.items()}
            counts = counts.split(own)[0]
        with np.errstate(all="ignore"):
            flat = moments(schedules)
            mean, rho, w = (x.reshape(count, n, sets, k).transpose(0, 2, 3, 1) for x in flat)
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
            moments[j, :, i] = steps[j] + np.reshape(moment, (-1, k) if np.ndim(moment) else ())
    return moments.reshape(2, -1)


def _gaussian_information(m: Floats, rho: Floats, w: Floats, counts: CountDistribution) -> Floats:
    """The moments carry complex steps. Their last axes are the unknown stepped, and the count."""
    v, n = counts.variance(m), m.shape[-1]
    if DISPERSION in counts.quantities:
        v = v + counts.curvature * size_variances(rho, w)
    mean, w = counts.p * m, counts.p**2 * w
    if counts.p.shape[-1] > 1:
        rho = rho * np.where(counts.p == 0, 1, counts.p / np.roll(counts.p, 1, axis=-1))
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
