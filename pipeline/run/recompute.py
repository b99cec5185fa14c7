"""The choices of which done cells to compute again."""

from engine import InputError
from engine.errors import spelling

CHOICES = ("outdated", "all")


def checked_recompute(value: object) -> str | None:
    """One of the choices, in any letter case, or None."""
    if value is None:
        return None
    try:
        return spelling(value, CHOICES, "choice")
    except InputError:
        raise InputError(
            f"recompute is {value!r}. Give 'outdated' for the cells that this release would "
            "correct, or 'all' for every cell of the grid."
        ) from None
