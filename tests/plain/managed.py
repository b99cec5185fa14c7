"""A dense filter for one series with releases, and a law of its own for each count."""

import numpy as np

from tests.plain.piecewise import transition


def log_likelihood(rates, start, times, counts, seen, added):
    """`rates(i, sizes)` hold before visit i, and `seen(i, count, sizes)` is that count's chance."""
    joint, sizes = np.asarray(start, float), np.arange(len(start))
    for i, gap in enumerate(np.diff(times, prepend=0)):
        joint = joint @ transition(lambda _, z, i=i: rates(i, z), [], 0, gap, len(sizes))
        joint = joint @ np.eye(len(sizes), k=added[i])
        joint = joint if counts[i] is None else joint * seen(i, counts[i], sizes)
    return np.log(joint.sum())
