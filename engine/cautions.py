"""Cautions: what a result has to say about its own accuracy.

They travel with results as values, because the `warnings` module is shared by all threads and
forgets what it has printed. Only public functions and commands turn them into warnings.
"""

from collections.abc import Iterable
from enum import StrEnum, auto
from typing import NamedTuple

from popdesign.engine.errors import warn_inaccurate


class CautionKind(StrEnum):
    """Stores record a kind by its place in this list, so add to the end and remove none."""

    DIFFUSION_ERROR = auto()
    SMALL_COUNTS = auto()
    SHORT_GAPS = auto()
    UNKNOWN_ERROR = auto()
    UNIDENTIFIED = auto()
    TOLERANCE_MISSED = auto()
    ROUGH_GRADIENT = auto()
    KEPT_APART = auto()
    CUT_SHORT = auto()
    ROUGH_CRITERION = auto()
    ROUGH_COMPARISON = auto()
    UNSURE_BRACKET = auto()
    APPROXIMATE_FITS = auto()

    @property
    def sentence(self) -> str:
        """What is true of every result with a caution of this kind."""
        return _SENTENCES[self]


_SENTENCES = {
    CautionKind.DIFFUSION_ERROR: "the diffusion stands in for the exact method, and its standard "
    "errors may be more than 1% off.",
    CautionKind.SMALL_COUNTS: "the diffusion is used on small counts, where it can overstate the "
    "precision severalfold.",
    CautionKind.SHORT_GAPS: "a gap between counts holds few expected events, which the diffusion "
    "credits too much.",
    CautionKind.UNKNOWN_ERROR: "the error of the approximation that was asked for is not known.",
    CautionKind.UNIDENTIFIED: "the counts cannot identify every unknown of interest.",
    CautionKind.TOLERANCE_MISSED: "the information is less accurate than was asked for.",
    CautionKind.ROUGH_GRADIENT: "the gradient is less accurate than the information.",
    CautionKind.KEPT_APART: "the counts are kept apart, because closer ones cannot be judged "
    "exactly.",
    CautionKind.CUT_SHORT: "the counts are kept before the time when too few are left for the "
    "diffusion.",
    CautionKind.ROUGH_CRITERION: "the criterion is only roughly known over the priors.",
    CautionKind.ROUGH_COMPARISON: "the efficiency of the schedule compared is rough, or not known.",
    CautionKind.UNSURE_BRACKET: "a drop's bracket is wider than was asked for.",
    CautionKind.APPROXIMATE_FITS: "counts are too large for the exact likelihood, so fits use the "
    "diffusion.",
}


class Caution(NamedTuple):
    """A kind, and a message with the figures of one result. JSON holds it as a pair of texts."""

    kind: CautionKind
    message: str


Cautions = tuple[Caution, ...]


def warn_of(cautions: Iterable[Caution]) -> None:
    """Issue an `AccuracyWarning` for each distinct caution."""
    for message in dict.fromkeys(message for _, message in cautions):
        warn_inaccurate(message)
