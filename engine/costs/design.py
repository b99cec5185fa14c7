"""The cost of searching for a design, and of its diagnostics.

The numbers of steps are typical of the searches in the tests, and the seconds are rounded timings.
Both are rough. `benchmarks/costs.py` prints the estimates beside measured times.
"""

import math

# Between the third and the fourth Gauss rule, of 18 and 28 nodes.
NODES_PER_PRIOR = 25
CROSS_ENTROPY_ROUNDS = 40
# A value with its exact gradient costs as much as so many values.
_GRADIENT = 1.8
SAMPLES_PER_START = 4


def formula_seconds(evaluation: float) -> float:
    """A design that needs no search, but only its own information and that of other schedules."""
    return 2e-3 + 4 * evaluation


def finishing_evaluations(n: int) -> float:
    """The work of one local search with exact gradients, in rough values."""
    return _GRADIENT * (8 + n)


def finite_state_evaluations(n: int, starts: int, priors: int) -> float:
    """The work of a whole search with exact gradients, in rough values of one scenario."""
    local = finishing_evaluations(n)
    search = SAMPLES_PER_START * starts * n**0.5 + (starts + 2) * local
    return float(search * 2**priors + (local * (3**priors + 4**priors) if priors else local))


def affordable_starts(n: int, priors: int, evaluations: float) -> int:
    """The most starts that keep such a search within so much work, or else one."""
    return next((s for s in (5, 3, 2) if finite_state_evaluations(n, s, priors) < evaluations), 1)


def diffusion_search_seconds(n: int, scenarios: int, evaluation: float, is_random: bool) -> float:
    """A search under the diffusion, whose schedules are evaluated in batches."""
    search = (2e-3 * n**2 + 1e-5 * n**4) * (1 + scenarios / 10)
    return 10 * evaluation + search * (5 if is_random else 1)


def pure_birth_search_seconds(n: int, is_exhaustive: bool, loose: float, medium: float) -> float:
    """One scenario's search, from the costs of an evaluation to about 1e-2 and to 1e-6."""
    screens = 2 ** (n - 1) * 6 if is_exhaustive else 25 * n
    return screens * (loose + 5e-5) + 3 * n * medium


def batched_diffusion_seconds(n: int, scenarios: int, unknowns: int) -> float:
    """One schedule of a batch, for which the moment equations are solved once."""
    return 1e-5 + 1e-6 * scenarios * unknowns * n * (1 + n / 10)


def exchange_evaluations(free: int) -> int:
    """The usual search among candidate times, for so many free visits."""
    return 80 * free * (free + 1)


def pattern_search_evaluations(free: int, candidates: int) -> float:
    """One pattern search among candidate times, whose stride halves down to 1."""
    return 2 * free * math.log2(2 + candidates / free) ** 2


def windows_seconds(n: int, evaluation: float, starts: int, rounds: int) -> float:
    """Sampling windows, by so many rounds of so many descents to the worst schedule."""
    return evaluation * n * (20 + (10 + n) * starts * rounds) * max(n / 25, 1)


def windows_effort(n: int, evaluation: float) -> tuple[int, int]:
    """The descents and rounds that keep `windows_seconds` to a few seconds, where any do."""
    seconds = evaluation * max(n / 8, 1) ** 2
    efforts = ((5e-4, 3, 8), (2e-3, 2, 4), (0.2, 1, 2), (math.inf, 1, 1))
    return next((starts, rounds) for limit, starts, rounds in efforts if seconds <= limit)
