import numba
import numpy as np
import pytest

from engine.compiled import simd as packs
from engine.compiled.simd import PACK, load, store


def every_operation(values, out):
    left, right = load(values, 1), load(values, 1 + PACK)
    results = (
        packs.pack(values[0]) + packs.ramp(),
        packs.spread(values, 3) - right,
        packs.backwards(left) * 3,
        2 / packs.running_products(left),
        packs.larger(left, right) * packs.magnitude(right),
        packs.if_above(left, values[0], right) / left,
    )
    for i in range(len(results)):
        store(out, i * PACK, results[i])
    edges = packs.first_above(left, values[0]), packs.last_above(left, values[0])
    return packs.total(left), packs.largest(right), packs.last(left), edges


compiled = numba.njit(every_operation)


@pytest.mark.parametrize("limit", [-9, -0.5, 0.5, 1, 9])
def test_the_instructions_do_what_numpy_does(limit):
    values = np.append(limit, np.random.default_rng(1).normal(size=2 * PACK))
    found, expected = np.zeros((2, 6 * PACK))
    *numbers, edges = compiled(values, found)
    *expected_numbers, expected_edges = every_operation(values, expected)
    np.testing.assert_allclose([*found, *numbers], [*expected, *expected_numbers], rtol=1e-14)
    assert edges == expected_edges
