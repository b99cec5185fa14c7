"""The limits that keep a wrong file from filling the memory. Real counts stay far below them."""

from engine import InputError

MOST_BYTES = 20_000_000
MOST_CELLS = 2_000_000
MOST_COLUMNS = 20_000
FIX = "Keep only the counts in it"


def refuse_size(source: object, rows: int, columns: int, allowance: int = 1) -> None:
    """Refuse a table of this shape if it is too large. A table needs at least two columns."""
    if columns > MOST_COLUMNS:
        raise InputError(f"{source}: is over the limit of {MOST_COLUMNS:,} columns. {FIX}.")
    if rows * max(columns, 2) > allowance * MOST_CELLS:
        raise too_many_cells(source)


def too_many_cells(source: object) -> InputError:
    """The error for a table that is too large."""
    return InputError(
        f"{source}: is over the limit of {MOST_CELLS:,} cells, with the empty ones between the "
        f"others. {FIX}."
    )
