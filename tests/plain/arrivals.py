"""Dense matrices and normal moments of MMInf, with noisy counts. It uses nothing of the engine."""

import numpy as np
from scipy import stats
from scipy.linalg import expm

POISSON = {"initial": "poisson", "observation": "poisson"}
# For noisy counts of up to 5 with p = 0.8, the vague prior of a start ends at the last of these.
SIZES = np.arange(49)


def transition_matrix(lam, mu, time):
    """Of MMInf: arrivals at rate lam, and deaths at rate mu each."""
    generator = np.diag(np.full(len(SIZES) - 1, lam), 1) + np.diag(mu * SIZES[1:], -1)
    return expm(time * (generator - np.diag(generator.sum(axis=1))))


def derivatives(function, point):
    steps = 1e-5 * np.eye(len(point))
    return np.array([(function(*point + h) - function(*point - h)) / 2e-5 for h in steps])


def gaussian_moments(lam, mu, p, times, x0):
    """From a Poisson start the size stays Poisson, and only survivors link two times."""
    mean = lam / mu + (x0 - lam / mu) * np.exp(-mu * times)
    earlier = np.minimum.outer(*[np.arange(len(times))] * 2)
    sizes = mean[earlier] * np.exp(-mu * np.abs(np.subtract.outer(times, times)))
    return p * mean, p**2 * sizes + np.diag(p * mean)


def noisy_pmf(count, p, dispersion, sizes=SIZES):
    return stats.nbinom.pmf(count, 1 / dispersion, 1 / (1 + dispersion * p * sizes))
