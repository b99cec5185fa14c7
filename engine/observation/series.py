"""Counts of a population over time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from popdesign.engine.arrays import Floats, Integers
from popdesign.engine.errors import InputError
from popdesign.engine.quantities import Quantity
from popdesign.engine.tables import Display, Tabular, table

if TYPE_CHECKING:
    from pandas import DataFrame

COUNT = Quantity("the count", "a count", 0, 10**9, whole=True)
_WHEN = Quantity("the time", "the time of a count", -np.inf)


class Series(Tabular):
    """The counts of one population, sorted by time.

    Counts at the same time are independent recounts.

    Args:
        times: When it was counted, in any order.
        counts: How many were seen. None or NaN is a missed visit, and is left out.
        name: A label for results and plots.
        places: Where each count came from, such as a row of a file, for error messages.
        start: When the study began, for fits from a common start. By default it is the earliest of
            `times`, even if that visit was missed.
        labels: What describes the population, such as `{'treatment': 'control'}`.
        first_exact: Whether the first count is the number that was put in, as on a field sheet.

    Attributes:
        times: The times of the counts that were made, as a sorted array.
        counts: Those counts, as an array of whole numbers.
        name: As given.
        places: Where each of those counts came from.
        start: When the study began.
        labels: As given.
        first_exact: As given.

    Raises:
        InputError: For a negative or fractional count, or lists of different lengths.

    Examples:
        >>> import popdesign
        >>> popdesign.Series([2, 0, 1], [9, 4, None], name="pond")
        Series([0.0, 2.0], [4, 9], 'pond')
    """

    def __init__(
        self,
        times: Iterable[float],
        counts: Iterable[float | None],
        name: str = "",
        places: Sequence[str] | None = None,
        *,
        start: float | None = None,
        labels: Mapping[str, str] | None = None,
        first_exact: bool = False,
    ) -> None:
        times, counts = _listed(times), _listed(counts)
        if len(times) != len(counts):
            raise InputError(
                f"there are {len(times)} times and {len(counts)} counts. Give one of each."
            )
        given = np.array([count is not None and count == count for count in counts], bool)
        kept = np.flatnonzero(given).tolist()
        where = [places[i] if places else f"{name or 'the series'}, entry {i + 1}" for i in kept]
        when, found = np.empty(len(kept)), np.empty(len(kept), np.int64)
        for j, i in enumerate(kept):
            try:
                when[j], found[j] = _WHEN.check(times[i]), COUNT.check(counts[i])
            except InputError as error:
                raise InputError(f"{where[j]}: {error}") from None
        self.name, self.labels, self.first_exact = name, dict(labels or {}), bool(first_exact)
        missed = (times[i] for i in np.flatnonzero(~given))
        visits = [float(time) for time in missed if isinstance(time, Real) and time == time]
        first = min([*visits, *when.tolist()], default=0.0)
        self.start = float(first if start is None else _WHEN.check(start))
        if self.start > first:
            raise InputError(f"start is {start:g}, after the time {first:g}. Give an earlier one.")
        order = when.argsort(kind="stable")
        self.times: Floats = when[order]
        self.counts: Integers = found[order]
        self.places = [where[j] for j in order.tolist()]

    def preceded(self, start: float, count: float | None = None, place: str = "") -> "Series":
        """Copy the series, with an earlier start.

        Args:
            start: When the study began.
            count: A count to add at that time, before any others.
            place: Where that count came from.

        Returns:
            A new series.

        Examples:
            >>> import popdesign
            >>> popdesign.Series([2], [9]).preceded(0, 4)
            Series([0.0, 2.0], [4, 9], '')
        """
        times, counts = [start, *self.times.tolist()], [count, *self.counts.tolist()]
        return Series(times, counts, self.name, [place, *self.places], labels=self.labels)

    def __repr__(self) -> str:
        return f"Series({self.times.tolist()}, {self.counts.tolist()}, {self.name!r})"

    def to_dataframe(self) -> "DataFrame":
        """Return the time and the count of each visit."""
        columns = {"time": self.times, "count": self.counts}
        return table(columns, visit=range(1, len(self.times) + 1))

    def _display(self) -> Display:
        return Display(f"Series {self.name}", [self.to_dataframe()])


def _listed(values: Iterable[Any]) -> list[Any]:
    """Python's own numbers are checked many times faster than numpy's."""
    is_numeric = isinstance(values, np.ndarray) and values.dtype.kind in "fiu"
    return values.astype(float).tolist() if is_numeric else list(values)  # type: ignore[attr-defined]


class CountPairs(NamedTuple):
    """Every pair of successive counts, over all series."""

    starts: Integers
    ends: Integers
    gaps: Floats

    @classmethod
    def of(cls, data: Sequence[Series], has_common_start: bool = False) -> "CountPairs":
        """The pairs of these series, in their order.

        A series with no count at a common start gets a typical early one, for rough estimates.
        """
        if has_common_start:
            earliest = min(one.times[0] for one in data)
            usual = round(np.mean([one.counts[0] for one in data if one.times[0] == earliest]))
            data = [x if x.times[0] == x.start else x.preceded(x.start, usual) for x in data]
        parts = [(one.counts[:-1], one.counts[1:], np.diff(one.times)) for one in data]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only(self, which: NDArray[Any]) -> "CountPairs":
        """The pairs that a mask or a list of positions selects."""
        return CountPairs(self.starts[which], self.ends[which], self.gaps[which])

    def by_gap(self) -> Iterator[tuple[float, NDArray[np.bool_]]]:
        """Each gap above 0, with a mask of the pairs that have it."""
        return ((gap, self.gaps == gap) for gap in np.unique(self.gaps[self.gaps > 0]))

    @property
    def largest(self) -> int:
        """The largest count."""
        return int(max(self.starts.max(), self.ends.max()))


def thinned(data: Sequence[Series], counts: int) -> Sequence[Series]:
    """Evenly spaced series, with about so many counts if there are more."""
    return data[:: -(-sum(len(one.times) for one in data) // counts)]
