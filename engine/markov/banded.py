"""Jets of banded matrices, kept as dense blocks of rows so that BLAS multiplies them.

A jet is an array with a value at index 0, followed by its derivative in each unknown. The jet of a
matrix that multiplies from the right may leave out derivatives that are all 0.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from engine.arrays import Floats

# These were set by trial. A matrix of up to the first number of rows is one block, and a larger one
# has blocks of the second.
_WHOLE, _BLOCK = 150, 48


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
        size = jet.shape[1]
        rows = _slices(size, size if size <= _WHOLE else _BLOCK)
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


def _slices(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
