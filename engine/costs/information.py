"""The time for one evaluation of the diffusion approximation, and for merging nodes.

Each formula counts the operations of its method. The constants are rough figures for one core,
set by trial. `benchmarks/costs.py` compares the estimates with measured times.
"""

# The diffusion solves the moment equations, in closed form or numerically. It then fills and
# inverts matrices, and the cubic term of that work equals the quadratic one at _CUBIC_FROM counts.
_CLOSED_FORM_SECONDS, _ODE_SECONDS, _ENTRY_SECONDS, _CUBIC_FROM = 4e-4, 3e-2, 5e-8, 100

# Merging costs so much for each level, each child, each value of the kernel and each product.
_LEVEL_SECONDS, _CHILD_SECONDS, _KERNEL_SECONDS, _MULTIPLY_SECONDS = 1.5e-4, 1e-7, 5e-9, 5e-11


def diffusion_seconds(n: int, unknowns: int, has_closed_form: bool) -> float:
    """Estimate the time of the diffusion approximation for n counts."""
    moments = _CLOSED_FORM_SECONDS if has_closed_form else _ODE_SECONDS
    return moments + _ENTRY_SECONDS * (unknowns * n**2) * (1 + n / _CUBIC_FROM)


def merging_seconds(children: float, nodes: float) -> float:
    """Estimate the time to merge one level's children into so many nodes."""
    each = _CHILD_SECONDS + nodes * (_KERNEL_SECONDS + _MULTIPLY_SECONDS * nodes)
    return _LEVEL_SECONDS + children * each if children > nodes else 0.0
