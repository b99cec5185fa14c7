"""The transition matrices of one chain over any gap, with their derivatives in the unknowns.

A jet is an array with a value at index 0, followed by its derivative in each unknown. The jet of a
matrix that multiplies from the right may leave out derivatives that are all 0. Banded matrices are
kept as dense blocks of rows, so that BLAS multiplies them.
"""

from collections.abc import Iterable
from functools import reduce
from itertools import accumulate
from typing import NamedTuple, Self

import numpy as np

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError
from popdesign.engine.markov.grid import high_pass, interpolation, spacings
from popdesign.engine.markov.ranges import MOST_EVENTS

_WHOLE = 150  # a matrix of up to so many rows is one block
_BLOCK = 48  # a larger one has blocks of so many: fewer skip more zeros, and cost more calls
_DAMPING = 2.5  # a sawtooth decays by this exponent while the drift crosses one spacing


class Block(NamedTuple):
    """Some rows of a matrix, without the columns at each side in which they are 0."""

    rows: slice
    columns: slice
    jet: Floats

    @classmethod
    def trimmed(cls, rows: slice, jet: Floats, negligible: float) -> Self:
        """Make one from whole rows, whose smaller entries become 0."""
        jet *= (is_large := np.abs(jet) > negligible)
        used = np.flatnonzero(is_large.any(axis=(0, 1)))
        columns = slice(used[0], used[-1] + 1) if len(used) else slice(0, 0)
        return cls(rows, columns, jet[:, :, columns].copy())


class Banded(NamedTuple):
    """The jet of a matrix with `width` columns. Its blocks cover its rows."""

    blocks: list[Block]
    width: int

    @classmethod
    def of(cls, jet: Floats, negligible: float = 0.0) -> Self:
        """Make one from a dense jet."""
        length = jet.shape[1]
        size = length if length <= _WHOLE else _BLOCK
        rows = [slice(first, min(first + size, length)) for first in range(0, length, size)]
        return cls([Block.trimmed(part, jet[:, part], negligible) for part in rows], jet.shape[2])

    def applied_to(self, left: Floats, first: int = 0) -> Floats:
        """Return the jet of `left` times this matrix. Its columns are the rows from `first` on."""
        out, end = np.zeros((*left.shape[:2], self.width)), first + left.shape[2]
        for rows, columns, jet in self.blocks:
            low, high = max(rows.start, first), min(rows.stop, end)
            if low < high and (part := left[:, :, low - first : high - first]).any():
                own = jet[:, low - rows.start : high - rows.start]
                out[:, :, columns] += part @ own[0]
                if len(jet) > 1:
                    out[1:, :, columns] += part[0] @ own[1:]
        return out

    def adjoint(self, adjoint: Floats) -> Floats:
        """From a gradient in `applied_to(left)`, return the gradient in `left`."""
        out = np.empty((*adjoint.shape[:2], self.blocks[-1].rows.stop))
        for rows, columns, jet in self.blocks:
            part, transposed = adjoint[:, :, columns], jet.swapaxes(1, 2)
            np.matmul(part, transposed[0], out=out[:, :, rows])
            if len(jet) > 1:
                out[0, :, rows] += (part[1:] @ transposed[1:]).sum(axis=0)
        return out

    def times(self, right: "Banded", negligible: float) -> "Banded":
        """Multiply by another matrix, and drop the smaller entries."""
        blocks = [
            Block.trimmed(rows, right.applied_to(jet, columns.start), negligible)
            for rows, columns, jet in self.blocks
        ]
        return Banded(blocks, right.width)

    def dense(self) -> Floats:
        """Return the jet as one array."""
        out = np.zeros((len(self.blocks[0].jet), self.blocks[-1].rows.stop, self.width))
        for rows, columns, jet in self.blocks:
            out[:, rows, columns] = jet
        return out

    @property
    def numbers(self) -> int:
        """How many numbers are held."""
        return sum(block.jet.size for block in self.blocks)


class Combinations:
    """Linear combinations of some banded matrices of one shape."""

    def __init__(self, matrices: Iterable[Banded]) -> None:
        matrices = list(matrices)
        self._width, self._stacks = matrices[0].width, []
        for blocks in zip(*(matrix.blocks for matrix in matrices), strict=True):
            first = min(block.columns.start for block in blocks)
            end = max(block.columns.stop for block in blocks)
            stack = np.zeros((len(blocks), *blocks[0].jet.shape[:2], end - first))
            for layer, (_, columns, jet) in zip(stack, blocks, strict=True):
                layer[:, :, columns.start - first : columns.stop - first] = jet
            self._stacks.append(Block(blocks[0].rows, slice(first, end), stack))
        self.numbers = sum(block.jet.size for block in self._stacks)

    def __call__(self, weights: Floats) -> Banded:
        """Return the sum of the matrices with these weights."""
        blocks = [
            Block(rows, columns, (weights @ stack.reshape(len(stack), -1)).reshape(stack.shape[1:]))
            for rows, columns, stack in self._stacks
        ]
        return Banded(blocks, self._width)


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
        if (events := self.rate * gap) > MOST_EVENTS:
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
