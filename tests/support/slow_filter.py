"""The information by brute force over the hidden population, straight from the definitions."""

import numpy as np
from scipy import stats


def pure_birth_information(lam, times, p, x0, ceiling):
    sizes = np.arange(1, ceiling + 1)
    seen = stats.binom.pmf(np.arange(ceiling + 1)[:, None], sizes, p)
    chance, slope = (sizes == x0)[None].astype(float), np.zeros((1, ceiling))
    gaps = np.diff(times, prepend=0)
    for i, gap in enumerate(gaps):
        if gap > 0:
            v, born = np.exp(-lam * gap), sizes - sizes[:, None]
            step = stats.nbinom.pmf(born, sizes[:, None], v)
            score = gap * (born * v / (1 - v) - sizes[:, None])
            chance, slope = chance @ step, slope @ step + chance @ (step * score)
        if i < len(gaps) - 1:
            chance, slope = ((x[:, None] * seen).reshape(-1, ceiling) for x in (chance, slope))
            possible = chance.sum(axis=1) > 1e-22
            chance, slope = chance[possible], slope[possible]
    chance, slope = chance @ seen.T, slope @ seen.T
    return (slope[chance > 0] ** 2 / chance[chance > 0]).sum()
