"""The E-step: the births, deaths and waits expected between counts, by three techniques.

All rest on J[a, b], the sum over steps i → j of ∫ P(i → a in s) P(b → j in t - s) ds / P(i → j).
The wait at z is J[z, z], the births are birth(z) J[z, z + 1], the deaths death(z) J[z, z - 1].
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.inference.likelihoods.complete import SufficientStatistics
from engine.markov.generator import generator_matrix
from engine.markov.laplace import laplace_rule, resolvent
from engine.markov.truncation import states_for
from engine.models import Model
from engine.observation.series import CountPairs

# (birth, death, steps of one length) -> the three diagonals of J.
Technique = Callable[[Floats, Floats, CountPairs], tuple[Floats, Floats, Floats]]


def expected_statistics(
    model: Model, pairs: CountPairs, technique: Technique
) -> SufficientStatistics:
    """Given the counts, under this model."""
    sizes = states_for(model, pairs)
    (birth,), (death,) = model.rate_table(sizes)
    births, deaths, holding_times = np.zeros((3, len(sizes)))
    for gap in np.unique(pairs.gaps[pairs.gaps > 0]):
        with np.errstate(all="ignore"):
            below, on, above = technique(birth, death, pairs.only(pairs.gaps == gap))
        births[:-1] += birth[:-1] * above
        deaths[1:] += death[1:] * below
        holding_times += on
    return SufficientStatistics(sizes, births.clip(0), deaths.clip(0), holding_times.clip(0))


def _diagonals(forward: Any, backward: Any) -> Any:
    """Of the sum of outer products over all axes but the first."""
    pairs = ((forward[1:], backward[:-1]), (forward, backward), (forward[:-1], backward[1:]))
    return tuple(np.einsum("zst,zst->z", *pair).real for pair in pairs)


def _by_integration(birth: Floats, death: Floats, pairs: CountPairs) -> Any:
    """Romberg's rule, on a grid finer than the time between events."""
    from scipy.integrate import romb

    from engine.markov.uniformisation import propagate

    gap, identity = pairs.gaps[0], np.eye(len(birth))
    count = 2 ** int(np.clip(np.ceil(np.log2(2 * (birth + death).max() * gap + 1)), 4, 10))
    short = propagate(identity[:, None], birth[None], death[None], gap / count, 4)[:, 0]
    short[short < 1e-100] = 0
    forward, backward = [identity[:, pairs.starts]], [identity[:, pairs.ends]]
    for _ in range(count):
        forward.append(short.T @ forward[-1])
        backward.append(short @ backward[-1])
    chances = forward[-1][pairs.ends, np.arange(len(pairs.ends))]
    weights = romb(np.eye(count + 1), gap / count)[:, None] / chances
    return _diagonals(np.stack(forward, axis=1) * weights, np.stack(backward[::-1], axis=1))


def _by_exponential(birth: Floats, death: Floats, pairs: CountPairs) -> Any:
    """Van Loan's integral is the exponential's derivative, so one call serves all steps."""
    from scipy.linalg import expm, expm_frechet

    generator, direction = (
        generator_matrix(birth, death) * pairs.gaps[0],
        np.zeros((len(birth),) * 2),
    )
    np.add.at(direction, (pairs.ends, pairs.starts), 1 / expm(generator)[pairs.starts, pairs.ends])
    integrals = (
        pairs.gaps[0] * expm_frechet(generator, direction, compute_expm=False, check_finite=False).T
    )
    return tuple(np.diag(integrals, offset) for offset in (-1, 0, 1))


def _by_laplace(birth: Floats, death: Floats, pairs: CountPairs) -> Any:
    """The transform of a convolution is a product."""
    points, weights = laplace_rule(pairs.gaps[0], (birth + death).max())
    forward = resolvent(birth, death, points, pairs.starts, rows=True)
    chances = forward[pairs.ends, :, np.arange(len(pairs.ends))].real @ weights
    return _diagonals(
        forward * (weights[:, None] / chances),
        resolvent(birth, death, points, pairs.ends, rows=False),
    )


TECHNIQUES: dict[str, Technique] = {
    "matrix-exponential": _by_exponential,
    "integration": _by_integration,
    "laplace": _by_laplace,
}
