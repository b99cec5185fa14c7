"""The time for one evaluation of the information, by the methods that suit every model.

Each formula counts the operations of its method. The constants are rough figures for one core,
set by trial. `benchmarks/costs.py` compares the estimates with measured times.
"""

import math

# The diffusion solves the moment equations, in closed form or numerically. It then fills and
# inverts matrices, and the cubic term of that work equals the quadratic one at _CUBIC_FROM counts.
_CLOSED_FORM_SECONDS, _ODE_SECONDS, _ENTRY_SECONDS, _CUBIC_FROM = 4e-4, 3e-2, 5e-8, 100

# Any level of the tree, or any gap between counts, costs this much in calls to NumPy.
_OVERHEAD_SECONDS = 5e-4
# Merging costs so much for each pivot, each value of the kernel, and each multiplication.
_PIVOT_SECONDS, _KERNEL_SECONDS, _MULTIPLY_SECONDS = 2e-5, 1.2e-8, 5e-11

# The finite-state method multiplies matrices at this many operations a second. It needs about
# _SQUARINGS products for a transition matrix, and _NODE_PRODUCTS for each node that is merged.
_FLOPS, _SQUARINGS, _NODE_PRODUCTS = 2e10, 8, 7
# A node of the full tree also costs this much for each state.
_STATE_SECONDS = 4e-8
# A count has this many likely values for each standard deviation, and as many above its mean.
_LIKELY_COUNTS = 10


def diffusion_seconds(n: int, unknowns: int, has_closed_form: bool) -> float:
    """Estimate the time of the diffusion approximation for n counts."""
    moments = _CLOSED_FORM_SECONDS if has_closed_form else _ODE_SECONDS
    return moments + _ENTRY_SECONDS * (unknowns * n**2) * (1 + n / _CUBIC_FROM)


def merging_seconds(children: float, nodes: float) -> float:
    """Estimate the time to merge one level's children into so many nodes."""
    each = _PIVOT_SECONDS + children * (_KERNEL_SECONDS + _MULTIPLY_SECONDS * nodes)
    return _OVERHEAD_SECONDS + nodes * each if children > nodes else 0.0


def finite_state_seconds(
    n: int, unknowns: int, size: int, largest_count: int, mean_count: float, nodes: int
) -> tuple[float, float, float]:
    """Estimate the times of the finite-state method, on the sizes up to `size`.

    Args:
        n: The number of counts.
        unknowns: The number of unknown parameters.
        size: The largest size.
        largest_count: The largest count of a population of that size.
        mean_count: The mean count of such a population.
        nodes: How many nodes a merged level keeps.

    Returns:
        The times for the transition matrices, for a filter over every sequence of counts, and for
        a filter that merges.
    """
    product = 2 * (1 + 2 * unknowns) * (size + 1) ** 2 / _FLOPS
    counts = min(largest_count + 1, mean_count + _LIKELY_COUNTS, _LIKELY_COUNTS * math.sqrt(size))
    return (
        n * (_OVERHEAD_SECONDS + _SQUARINGS * size * product),
        counts ** min(n - 1, 50) * (product + _STATE_SECONDS * size),  # A higher power overflows.
        n * (_NODE_PRODUCTS * nodes * product + merging_seconds(nodes * counts, nodes)),
    )
