"""Counts of a population over time."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.arrays import Floats, Integers
from engine.errors import InputError
from engine.quantities import Quantity

COUNT = Quantity("the count", "a count", 0, 10**9, whole=True)
_WHEN = Quantity("the time", "the time of a count", -np.inf)


class Series:
    """One population's counts, sorted by time. Repeated times are recounts.

    Args:
        times: When it was counted.
        counts: How many were seen. None or NaN is a missed visit, and is left out.
        name: For results and plots.
        places: Where each count came from, for messages.
    """

    def __init__(
        self,
        times: Iterable[float],
        counts: Iterable[float | None],
        name: str = "",
        places: Sequence[str] | None = None,
    ) -> None:
        times, counts = list(times), list(counts)
        if len(times) != len(counts):
            raise InputError(
                f"there are {len(times)} times and {len(counts)} counts. Give one of each."
            )
        rows = []
        for i, (time, count) in enumerate(zip(times, counts, strict=True)):
            place = places[i] if places else f"{name or 'the series'}, entry {i + 1}"
            try:
                if count is not None and count == count:
                    rows.append((_WHEN.check(time), int(COUNT.check(count)), place))
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
        rows.sort(key=lambda row: row[0])
        self.name = name
        self.times: Floats = np.array([row[0] for row in rows], float)
        self.counts: Integers = np.array([row[1] for row in rows], np.int64)
        self.places = [row[2] for row in rows]

    def __repr__(self) -> str:
        return f"Series({self.times.tolist()}, {self.counts.tolist()}, {self.name!r})"


class CountPairs(NamedTuple):
    """Every pair of successive counts, over all series."""

    starts: Integers
    ends: Integers
    gaps: Floats

    @classmethod
    def of(cls, data: Sequence[Series]) -> "CountPairs":
        """In the order of the series."""
        parts = [(one.counts[:-1], one.counts[1:], np.diff(one.times)) for one in data]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only(self, which: NDArray[Any]) -> "CountPairs":
        """By a mask or by positions."""
        return CountPairs(self.starts[which], self.ends[which], self.gaps[which])

    @property
    def largest(self) -> int:
        """Of all the counts."""
        return int(max(self.starts.max(), self.ends.max()))


def checked_data(data: Series | Iterable[Series]) -> list[Series]:
    """The series that have a count."""
    listed = [data] if isinstance(data, Series) or not np.iterable(data) else list(data)
    if not all(isinstance(one, Series) for one in listed):
        raise InputError("the data must be a Series(times, counts), or a list of them.")
    if not any(len(one.times) and np.ptp(one.times) > 0 for one in listed):
        raise InputError("no series has counts at two different times. Nothing can be fitted.")
    return [one for one in listed if len(one.times)]
