"""The information by brute force over the hidden population, straight from the definitions."""

import numpy as np
from scipy import stats


def pure_birth_information(lam, times, p, x0, ceiling):
    sizes = np.arange(1, ceiling + 1)
    emission = stats.binom.pmf(np.arange(ceiling + 1)[:, None], sizes, p)
    likelihood, derivative = (sizes == x0)[None].astype(float), np.zeros((1, ceiling))
    gaps = np.diff(times, prepend=0)
    for i, gap in enumerate(gaps):
        if gap > 0:
            v, born = np.exp(-lam * gap), sizes - sizes[:, None]
            step = stats.nbinom.pmf(born, sizes[:, None], v)
            score = gap * (born * v / (1 - v) - sizes[:, None])
            derivative = derivative @ step + likelihood @ (step * score)
            likelihood = likelihood @ step
        if i < len(gaps) - 1:
            likelihood = (likelihood[:, None] * emission).reshape(-1, ceiling)
            derivative = (derivative[:, None] * emission).reshape(-1, ceiling)
            possible = likelihood.sum(axis=1) > 1e-22
            likelihood, derivative = likelihood[possible], derivative[possible]
    likelihood, derivative = likelihood @ emission.T, derivative @ emission.T
    return (derivative[likelihood > 0] ** 2 / likelihood[likelihood > 0]).sum()
