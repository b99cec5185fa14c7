"""Counts of a population over time."""

import copy
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError
from popdesign.engine.quantities import Quantity
from popdesign.engine.tables import Display, Tabular, table

if TYPE_CHECKING:
    from pandas import DataFrame

COUNT = Quantity("the count", "a count", 0, 10**9, whole=True)
_WHEN = Quantity("the time", "the time of a count", -np.inf)
_ESTIMATE = Quantity("the count", "an estimate or an index", 0, COUNT.high)
_FRACTION = " For estimates or an index, add --observation log-normal (fractional=True)."
# What a visit may state beside its covariates. No formula can name these.
EFFORT = Quantity("the effort", "the effort of a count")
ADDED = Quantity("the number added", "a release or a removal", -COUNT.high, COUNT.high, whole=True)
ERROR = Quantity("the standard error", "the standard error of a count")


class Visits(NamedTuple):
    """All the rows of a series in the order of time, including those without a count.

    Attributes:
        counts: NaN for a missed visit.
        columns: The covariates, with NaN or None where one is missing. Any effort, releases and
            standard errors are among them, under the names of `EFFORT`, `ADDED` and `ERROR`.
    """

    times: Floats
    counts: Floats
    places: Sequence[str]
    columns: Mapping[str, NDArray[Any]]

    def take(self, rows: NDArray[Any]) -> "Visits":
        """The rows at these positions."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        places = [self.places[i] for i in rows.tolist()]
        return Visits(self.times[rows], self.counts[rows], places, columns)

    @property
    def added(self) -> Floats:
        """The individuals released just before each visit."""
        return self.columns.get(ADDED.name, np.zeros(len(self.times)))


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
        covariates: For formulas: by name, a number or a word for each of `times`, or one for all.
            A covariate of a rate holds until the next time, even if that visit was missed.
        effort: The effort of each count, in any unit.
        added: How many individuals were released just before each visit, or if negative removed.
        errors: The standard error of each count, for log-normal counts.
        fractional: Allow counts that are not whole, for log-normal counts. `errors` does so too.

    Attributes:
        times: The times of the counts that were made, as a sorted array.
        counts: Those counts, as an array. They are integers unless they may be fractional.
        name: As given.
        places: Where each of those counts came from.
        start: When the study began.
        labels: As given.
        first_exact: As given.
        visits: All the times, including missed ones, with whatever was given for each.

    Raises:
        InputError: For a negative or fractional count, or lists of different lengths.

    Examples:
        >>> import popdesign
        >>> popdesign.Series([2, 0, 1], [9, 4, None], name="pond")
        Series([0.0, 2.0], [4, 9], 'pond')
    """

    times: Floats
    counts: Any
    places: list[str]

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
        covariates: Mapping[str, Any] | None = None,
        effort: Iterable[float | None] | None = None,
        added: Iterable[float | None] | None = None,
        errors: Iterable[float | None] | None = None,
        fractional: bool = False,
    ) -> None:
        times, counts = _listed(times), _listed(counts)
        if len(times) != len(counts):
            raise InputError(
                f"there are {len(times)} times and {len(counts)} counts. Give one of each."
            )
        where = places or [f"{name or 'the series'}, entry {i + 1}" for i in range(len(times))]
        self.name, self.labels, self.first_exact = name, dict(labels or {}), bool(first_exact)
        self._count = _ESTIMATE if fractional or errors is not None else COUNT
        when, found = np.full((2, len(times)), np.nan)
        for i, (time, count) in enumerate(zip(times, counts, strict=True)):
            try:
                if not _is_missing(count):
                    when[i], found[i] = _WHEN.check(time), self._count.check(count)
                elif isinstance(time, Real):
                    when[i] = time
            except InputError as error:
                is_fraction = isinstance(count, float) and 0 < count % 1 < 1 and self._count.whole
                raise InputError(f"{where[i]}: {error}{_FRACTION * is_fraction}") from None
        columns = {key: _column(key, x, len(times)) for key, x in (covariates or {}).items()}
        for quantity, given in ((EFFORT, effort), (ADDED, added), (ERROR, errors)):
            if given is not None:
                columns[quantity.name] = _stated(quantity, given, found, where)
        if effort is not None:
            found[columns[EFFORT.name] == 0] = np.nan
        order = when.argsort(kind="stable")[: np.count_nonzero(when == when)]
        self._take(Visits(when, found, where, columns).take(order))
        first = float(when[order[0]]) if len(order) else 0.0
        self.start = first if start is None else _WHEN.check(start)
        if self.start > first:
            raise InputError(f"start is {start:g}, after the time {first:g}. Give an earlier one.")

    def _take(self, visits: Visits) -> None:
        is_counted = visits.counts == visits.counts
        self.visits = visits
        self.times = visits.times[is_counted]
        self.counts = visits.counts[is_counted].astype(np.int64 if self._count.whole else float)
        self.places = list(itertools.compress(visits.places, is_counted.tolist()))

    def with_visits(self, visits: Visits) -> "Series":
        """Copy the series, with other visits.

        Args:
            visits: Like those of its own `visits`. They are not checked.

        Returns:
            A new series.

        Examples:
            >>> import popdesign
            >>> series = popdesign.Series([0, 1], [4, 9])
            >>> series.with_visits(series.visits._replace(counts=series.visits.counts + 1))
            Series([0.0, 1.0], [5, 10], '')
        """
        other = copy.copy(self)
        other._take(visits)  # noqa: SLF001
        return other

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
        rows = np.append(0, np.arange(len(self.visits.times)))
        times, counts, places, columns = self.visits.take(rows)
        times[0], counts[0] = start, np.nan if count is None else COUNT.check(count)
        if ADDED.name in columns:
            columns[ADDED.name][0] = 0
        other = self.with_visits(Visits(times, counts, [place, *places[1:]], columns))
        other.start, other.first_exact = float(start), False
        return other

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


def _is_missing(value: Any) -> bool:
    return value is None or bool(value != value)


def _column(name: str, values: Any, length: int) -> NDArray[Any]:
    if isinstance(values, str) or not np.iterable(values):
        values = [values] * length
    column = values if isinstance(values, np.ndarray) else np.array(list(values), object)
    if column.shape != (length,):
        raise InputError(
            f"there are {length} times, and {column.size} values of {name}. Give one for each time."
        )
    return column


def _stated(quantity: Quantity, given: Any, counts: Floats, places: Sequence[str]) -> Floats:
    """A missed visit needs no effort and no error, and a blank is no release."""
    values = np.zeros(len(counts))
    for i, value in enumerate(_listed(_column(quantity.name, given, len(counts)))):
        if _is_missing(value) and (quantity is ADDED or np.isnan(counts[i])):
            continue
        try:
            if _is_missing(value):
                raise InputError(f"{quantity.name} is missing. Give it, or leave the count out.")
            values[i] = quantity.check(value)
            if quantity is EFFORT and not value and counts[i] > 0:
                raise InputError(
                    f"{counts[i]:g} were counted with no effort. Correct one of the two."
                )
        except InputError as error:
            raise InputError(f"{places[i]}: {error}") from None
    return values


class CountPairs(NamedTuple):
    """Every pair of successive counts, over all series."""

    starts: Any
    ends: Any
    gaps: Floats

    @classmethod
    def of(cls, data: Sequence[Series], has_common_start: bool = False) -> "CountPairs":
        """The pairs of these series, in their order.

        For rough estimates, a series with no count at a common start gets a typical early one, and
        releases join the count before them.
        """
        if has_common_start:
            earliest = min(one.times[0] for one in data)
            usual = round(np.mean([one.counts[0] for one in data if one.times[0] == earliest]))
            data = [x if x.times[0] == x.start else x.preceded(x.start, usual) for x in data]
        parts = [(_with_releases(one), one.counts[1:], np.diff(one.times)) for one in data]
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
        return math.ceil(float(max(self.starts.max(), self.ends.max())))


def releases(series: Series) -> Floats:
    """The net number that had been released by each count."""
    return series.visits.added.cumsum()[~np.isnan(series.visits.counts)]


def _with_releases(series: Series) -> Any:
    if ADDED.name not in series.visits.columns:
        return series.counts[:-1]
    return (series.counts[:-1] + np.diff(releases(series)).astype(np.int64)).clip(0)


def thinned(data: Sequence[Series], counts: int) -> Sequence[Series]:
    """Evenly spaced series, with about so many counts if there are more."""
    return data[:: -(-sum(len(one.times) for one in data) // counts)]
