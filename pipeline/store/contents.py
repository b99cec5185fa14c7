"""A store's numbers in memory, and reading them back with every chunk checked."""

import json
import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from numpy.typing import NDArray

from engine import InputError
from engine.arrays import Floats
from pipeline.store.layout import FORMAT_VERSION, JOURNAL, Layout, Status, cell_shape, region
from pipeline.wording import counted
from sweeps.grid import Axes

logger = logging.getLogger(__name__)

# What zarr and its codecs raise for a chunk that is empty, cut short or fails its checksum.
DAMAGE = (ValueError, RuntimeError)


class Checked(NamedTuple):
    """An array as it was read."""

    values: NDArray[Any]
    lost: NDArray[np.bool_]  # the cells whose chunk is missing or unreadable
    damaged: bool  # whether any is unreadable


@dataclass
class Contents:
    """`status` and the variables, with the axes as their leading dimensions."""

    axes: Axes
    status: NDArray[np.int8]
    values: dict[str, Floats]
    damaged: bool = False

    @classmethod
    def empty(cls, layout: Layout) -> "Contents":
        """Nothing computed, and nothing wanted yet."""
        values = {v.name: np.full(layout.shape + cell_shape(v), np.nan) for v in layout.variables}
        return cls(layout.axes, np.full(layout.shape, Status.OUTSIDE_GRID, np.int8), values)

    def take(self, old: "Contents") -> None:
        """Copy in a smaller store's cells, by coordinate value."""
        where = np.ix_(*(np.searchsorted(self.axes[name], old.axes[name]) for name in self.axes))
        self.status[where] = old.status
        for name in self.values.keys() & old.values.keys():
            inner = tuple(slice(size) for size in old.values[name].shape[len(self.axes) :])
            self.values[name][where + inner] = old.values[name]


def read_attributes(path: Path) -> dict[str, Any]:
    """The store's attributes. Refuses what is not a store of ours, or is from a later format."""
    try:
        attributes: dict[str, Any] = json.loads((path / "zarr.json").read_bytes())["attributes"]
        version = int(attributes["format_version"])
        attributes["popdesign_version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is not a popdesign store, so it is left alone. Give another path, or move it "
            "away."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, from popdesign {attributes['popdesign_version']}, and "
            f"this version reads formats up to {FORMAT_VERSION}. Upgrade popdesign."
        )
    return attributes


def open_array(path: Path, name: str) -> Any:
    """One array, for reading."""
    try:
        return zarr.open_array(path / name, mode="r")
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path / name / 'zarr.json'} is missing or damaged. Restore it from a backup, or use "
            "another --out."
        ) from None


def read_axes(path: Path) -> tuple[Axes, bool]:
    """The axes, and whether any had to come from its spare copy."""
    axes, damaged = {}, False
    for name in read_attributes(path)["axes"]:
        for copy in (name, f"{JOURNAL}/{name}"):
            values, lost, _ = read_checked(path, copy, 1)
            if not lost.any():
                axes[name] = values.astype(float)
                break
            damaged = True
        else:
            raise InputError(
                f"both copies of the axis {path / name} are damaged. Restore the store from a "
                "backup."
            )
    return axes, damaged


def read_contents(path: Path) -> Contents:
    """Cells whose chunks cannot be read become pending, with a warning."""
    axes, damaged = read_axes(path)
    status, _, status_damaged = read_checked(path, "status", len(axes))
    values, lost = {}, np.zeros(status.shape, bool)
    for name in read_attributes(path)["variables"]:
        values[name], unreadable, chunk_damaged = read_checked(path, name, len(axes))
        lost |= unreadable & (status == Status.DONE)
        damaged |= chunk_damaged
    lost |= (status == Status.PENDING) & ~np.isnan(values["seconds"])
    if lost.any():
        logger.warning(
            "%s: %s had a damaged, missing or half-saved chunk, and will be computed again.",
            path,
            counted(int(lost.sum()), "cell"),
        )
        status[lost] = Status.PENDING
        for array in values.values():
            array[lost] = np.nan
    return Contents(axes, status, values, damaged or status_damaged or bool(lost.any()))


def read_checked(path: Path, name: str, rank: int) -> Checked:
    """An array whose first `rank` dimensions are axes."""
    array = open_array(path, name)
    counts = [math.ceil(n / size) for n, size in zip(array.shape, array.chunks, strict=True)]
    lost = np.zeros(array.shape[:rank], bool)
    try:
        values, damaged = array[...], False
    except DAMAGE:
        values, damaged = np.full(array.shape, array.fill_value, array.dtype), True
    for chunk in np.ndindex(*counts):
        where = region(chunk, array.chunks[:rank])
        lost[where] = not chunk_file(path / name, chunk).exists()
        if damaged:
            try:
                values[where] = array[where]
            except DAMAGE:
                lost[where] = True
    return Checked(values, lost, damaged)


def chunk_file(array: Path, chunk: tuple[int, ...]) -> Path:
    """Where zarr keeps a chunk."""
    return array.joinpath("c", *map(str, chunk))
