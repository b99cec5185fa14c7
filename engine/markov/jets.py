"""The transition matrices of one chain over any gap, with their derivatives in the unknowns."""

from functools import reduce
from itertools import accumulate

import numpy as np

from engine.arrays import Floats, Integers
from engine.errors import InputError
from engine.markov.banded import Banded, Combinations
from engine.markov.grid import high_pass, interpolation, spacings

# Each squaring doubles the rounding error, which would reach 1e-3 at this many expected events.
_MOST_EVENTS = 1e12
# A sawtooth decays by at least this exponent while the drift crosses one spacing. Set by trial.
_DAMPING = 2.5


def generator_jet(sizes: Integers, birth: Floats, death: Floats) -> Floats:
    """Return the generator on a grid of sizes, which no path leaves, from jets of the rates.

    Where the grid skips sizes, the function that the generator acts on is interpolated. The
    generator then has negative entries, and so have the distributions that it moves.
    """
    own, identity = np.arange(len(sizes)), np.eye(len(sizes))
    up, down = (
        interpolation(sizes, (sizes + step).clip(sizes[0], sizes[-1]), own).toarray() - identity
        for step in (1, -1)
    )
    jet: Floats = birth[:, :, None] * up + death[:, :, None] * down
    # A sawtooth runs against the drift, and would come back from the grid's end as a smooth wave.
    # Chance wipes it out on a fine grid. On a coarse one, that takes artificial dissipation.
    widths, drift, variance = spacings(sizes), np.abs(birth[0] - death[0]), birth[0] + death[0]
    damping = (_DAMPING * drift - 4 * variance / widths).clip(0) / widths
    jet[0] -= damping[:, None] * high_pass(sizes).toarray()
    return jet


class Transitions:
    """exp(Q t) for any t, from powers that are made once.

    With L above every state's total rate, exp(Q t) is the mean of (I + Q / L)^j over
    j ~ Poisson(L t). That series covers L t up to 1, and repeated squares of exp(Q / L) the rest.
    If Q is a true generator, no term is negative, so even tiny probabilities keep their digits.

    Args:
        generator: The jet of Q.
        horizon: The longest gap.
        terms: How many terms of the series to take.
        negligible: Smaller entries are dropped.
    """

    def __init__(self, generator: Floats, horizon: float, terms: int, negligible: float) -> None:
        self.rate = max(np.abs(generator[0]).sum(axis=1).max(), 1 / max(horizon, 1e-100))
        self.generator, self._negligible = Banded.of(generator), negligible
        identity = np.zeros_like(generator)
        np.fill_diagonal(identity[0], 1)
        steps = [Banded.of(identity + generator / self.rate)] * (terms - 1)
        self._series = Combinations(accumulate(steps, self._product, initial=Banded.of(identity)))
        self._factorials = np.cumprod(np.arange(terms).clip(1), dtype=float)
        self._squares = [self._short(1.0)]

    @property
    def numbers(self) -> int:
        """How many numbers are held."""
        return self._series.numbers + sum(square.numbers for square in self._squares)

    def factors(self, gap: float) -> list[Banded]:
        """Return matrices whose product is the transition matrix."""
        if (events := self.rate * gap) > _MOST_EVENTS:
            raise InputError(
                f"a gap of {gap:g} spans about {events:.0e} events, too many to follow exactly. "
                "Check the unit of time."
            )
        whole, squares = int(events), self._squares
        while len(squares) < whole.bit_length():
            squares.append(self._product(squares[-1], squares[-1]))
        factors = [square for j, square in enumerate(squares) if whole >> j & 1]
        return [self._short(events - whole), *factors] if events > whole else factors

    def matrix(self, gap: float, rows: Banded | None = None) -> Banded:
        """Return the transition matrix, or some distributions times it."""
        factors = [rows, *self.factors(gap)] if rows else self.factors(gap)
        return reduce(self._product, factors or [self._short(0.0)])

    def _short(self, events: float) -> Banded:
        weights = events ** np.arange(len(self._factorials)) / self._factorials
        return self._series(weights / weights.sum())

    def _product(self, left: Banded, right: Banded) -> Banded:
        return left.times(right, self._negligible)
