"""The cost of a sweep's simulations and refits.

These only order and batch the cells, and `popdesign plan` times real ones. They are rounded
timings, and very rough, because the cost depends on the counts that happen to be drawn.
"""


def simulation_seconds(paths: int, n: int, events: float) -> float:
    """Exact paths with so many counts and events each."""
    return 1e-3 + 5e-8 * paths * (n + events)


def refit_seconds(unknowns: int, counts: int, with_area: bool) -> float:
    """One replicate's fit, and its checks of coverage."""
    return unknowns**2 * (3 if with_area else 1) * (0.01 + 2e-4 * counts)
