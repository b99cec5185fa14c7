import numba
import numpy as np
import pytest

from popdesign.engine.compiled import simd
from popdesign.engine.compiled.simd import LANES
from tests.plain import simd as plain


def every_operation(values, out):
    left, right = simd.load(values, 1), simd.load(values, 1 + LANES)
    results = (
        simd.splat(values[0]) + simd.iota(),
        simd.load_splat(values, 3) - right,
        simd.reverse(left) * 3,
        simd.decaying_sum(simd.absolute(left), 0.3),
        2 / simd.cumprod(left),
        simd.maximum(left, right) * simd.sqrt(simd.absolute(right)),
        simd.where_above(left, values[0], right) / left,
    )
    for i in range(len(results)):
        simd.store(out, i * LANES, results[i])
    first = simd.first_above(left, values[0])
    return simd.reduce_sum(left), simd.reduce_max(right), simd.last_lane(left), first


compiled = numba.njit(every_operation)


@pytest.mark.parametrize("limit", [-9, -0.5, 0.5, 1, 9])
def test_the_instructions_do_what_numpy_does(limit, monkeypatch):
    values = np.append(limit, np.random.default_rng(1).normal(size=2 * LANES))
    found, expected = np.zeros((2, 7 * LANES))
    *numbers, first = compiled(values, found)
    monkeypatch.setitem(globals(), "simd", plain)
    *expected_numbers, expected_first = every_operation(values, expected)
    np.testing.assert_allclose([*found, *numbers], [*expected, *expected_numbers], rtol=1e-14)
    assert first == expected_first
