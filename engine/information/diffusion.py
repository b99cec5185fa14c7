"""The information of the Gaussian diffusion approximation, after Pagendam and Pollett.

For counts with mean u and covariance S, it is u'ᵀ S⁻¹ u' + tr(S⁻¹ S' S⁻¹ S') / 2. Counts are
strongly correlated, so each is first reduced by rho times the one before. That changes no
information, and leaves S = p² diag(w) + L diag(p (1 - p) m) Lᵀ, with L the reducing matrix.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.information.base import Batch, Estimate, Experiment, Method
from engine.markov.moments import Moments, solve_moments
from engine.models.base import COMPLEX_STEP
from engine.models.logistic import Logistic
from engine.observation import CountDistribution

FEWEST_INDIVIDUALS, FEWEST_EVENTS = 20, 5
_ODE_RTOL = 1e-8
_BATCH_NUMBERS = 2_000_000


def _batch(experiment: Experiment, values: Mapping[str, Floats], _rtol: float) -> Batch:
    return _matrices(experiment, values, _ODE_RTOL)[0]


def _matrices(
    experiment: Experiment, values: Mapping[str, Floats], ode_rtol: float
) -> tuple[Batch, Callable[[Floats], Moments]]:
    """Each parameter set is repeated once for each unknown, with a complex step in that one."""
    model, k = experiment.model, len(experiment.unknowns)
    sets = max(map(len, values.values()), default=1)
    stepped = {}
    for name, value in (experiment.parameters | dict(values)).items():
        steps = 1j * COMPLEX_STEP * (np.array(experiment.unknowns) == name)
        stepped[name] = (np.broadcast_to(value, sets)[:, None] + steps).ravel()
    counts, stepped = experiment.observation.counts.split(stepped)
    counts = replace(counts, **{name: x.reshape(sets, k, 1) for name, x in vars(counts).items()})
    x0, initial_variance = experiment.observation.initial.moments
    with np.errstate(all="ignore"):
        # Differences in the times reach a little beyond the horizon.
        moments = solve_moments(model, stepped, x0, 1.001 * experiment.horizon, ode_rtol)

    def matrices(schedules: Floats) -> Floats:
        count, n = schedules.shape
        if count > 1 and count * sets * k * n * n > _BATCH_NUMBERS:
            return np.concatenate([matrices(half) for half in np.array_split(schedules, 2)])
        with np.errstate(all="ignore"):
            mean, carry, noise = (
                x.reshape(count, n, sets, k).transpose(0, 2, 3, 1) for x in moments(schedules)
            )
            noise[..., 0] += carry[..., 0] ** 2 * initial_variance
            return _gaussian_information(Moments(mean, carry, noise), counts)

    return matrices, moments


def _gaussian_information(moments: Moments, counts: CountDistribution) -> Floats:
    """The last two axes of the moments are the unknown that is stepped, and the count."""
    mean, carry, noise = counts.p * moments.mean, moments.sensitivity, counts.p**2 * moments.noise
    missed, n = counts.variance(moments.mean), mean.shape[-1]
    rho = carry.real[..., :1, :]
    covariance = _reduced(noise.real[..., :1, :], missed.real[..., :1, :], rho)
    change = _reduced(noise.imag, missed.imag, rho) / COMPLEX_STEP
    carried = noise.real[..., :1, :]
    for i in range(1, n):  # earlier noise is carried forward by a rho that the reduction misses
        cross = carry.imag[..., i, None] / COMPLEX_STEP * carried[..., :i]
        change[..., i, :i] += cross
        change[..., :i, i] += cross
        carried = carried * np.where(np.arange(n) < i, rho[..., i, None], 1)
    slope = mean.imag / COMPLEX_STEP
    slope[..., 1:] -= rho[..., 1:] * slope[..., :-1]

    # A count without variance, such as a perfect recount, tells nothing.
    variance = np.einsum("...ii->...i", covariance)
    variance[variance <= 0] = np.inf
    scale = variance**-0.5
    correlation = covariance * scale[..., None] * scale[..., None, :]
    np.einsum("...ii->...i", correlation)[...] = 1
    inverse = (
        np.linalg.inv(np.nan_to_num(correlation) + 1e-15 * np.eye(n))
        if missed.real.any()
        else np.eye(n)
    )
    inverse = inverse * scale[..., None] * scale[..., None, :]
    weighted = inverse @ change
    from_mean = slope @ inverse[..., 0, :, :] @ slope.swapaxes(-1, -2)
    matrices: Floats = from_mean + np.einsum("...aij,...bji->...ab", weighted, weighted) / 2
    return matrices


def _reduced(diagonal: Floats, independent: Floats, rho: Floats) -> Floats:
    """diag(diagonal) + L diag(independent) Lᵀ."""
    n = diagonal.shape[-1]
    out, i = np.zeros((*diagonal.shape, n)), np.arange(n)
    out[..., i, i] = diagonal + independent
    out[..., i[1:], i[1:]] += rho[..., 1:] ** 2 * independent[..., :-1]
    out[..., i[1:], i[:-1]] = out[..., i[:-1], i[1:]] = -rho[..., 1:] * independent[..., :-1]
    return out


def _seconds(experiment: Experiment, times: Floats, _rtol: float) -> float:
    size = len(experiment.unknowns) * len(times) ** 2
    return (4e-4 if isinstance(experiment.model, Logistic) else 3e-2) + 5e-8 * size * (
        1 + len(times) / 100
    )


def _evaluate(experiment: Experiment, times: Floats, _rtol: float) -> Estimate:
    """The error is that of the approximation's own matrix, not its distance from the exact one."""
    if times[-1] == 0:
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
    return Estimate(
        (matrix + matrix.T) / 2, float(error), cautions=_cautions(experiment, times, mean)
    )


def _cautions(experiment: Experiment, times: Floats, mean: Floats) -> tuple[str, ...]:
    sizes, gaps = np.concatenate([[experiment.x0], mean]), np.diff(times, prepend=0.0)
    total = np.add(*experiment.model.rates_at(sizes))
    events = (gaps * (total[1:] + total[:-1]) / 2)[gaps > 0]
    cautions = []
    founders = experiment.x0 or np.inf  # from nothing, arrivals set the scale
    if min(founders, experiment.p * mean.min()) < FEWEST_INDIVIDUALS:
        cautions.append(
            f"the diffusion is used on counts below {FEWEST_INDIVIDUALS}, where it can overstate "
            "the precision severalfold. Compare with method 'exact'."
        )
    if events.min() < FEWEST_EVENTS:
        cautions.append(
            f"a gap between counts holds fewer than {FEWEST_EVENTS} expected events, which the "
            "diffusion credits too much. Use wider gaps (min_gap), or method 'exact'."
        )
    return tuple(cautions)


DIFFUSION = Method("diffusion", _seconds, _evaluate, batch=_batch, meets_rtol=False)
