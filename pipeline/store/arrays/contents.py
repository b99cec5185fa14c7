"""A store's numbers in memory, and reading them back with every chunk checked."""

import errno
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import zarr
from numpy.typing import NDArray

from engine import InputError
from engine.arrays import Floats
from pipeline.errors import RunError, is_present
from pipeline.store.arrays.checksums import cell_checksums, coordinate_checksum
from pipeline.store.layout import (
    CHECKSUMS,
    FORMAT_VERSION,
    JOURNAL,
    Layout,
    Status,
    cell_shape,
    region,
)
from sweeps.grid import Axes

# What zarr and its codecs raise for a chunk that is empty, cut short or fails its checksum.
DAMAGE = (ValueError, RuntimeError)
_READ_ATTEMPTS = 3

Read = TypeVar("Read")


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
    lost: int = 0  # cells that the disk called done, but could not vouch for
    unsaved: int = 0  # cells that had values on the disk, but were not called done
    damaged: bool = False  # whether a chunk of the results is unreadable, missing or misplaced
    whole: bool = True  # whether there is nothing to repair, even among the spare copies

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
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise _unreadable(path / name / "zarr.json", error) from None


def read_generation(path: Path) -> str | None:
    """None where there are no checksums: in format 1, and in a copy that xarray has made."""
    generation: str | None = _checksum_attributes(path).get("generation")
    return generation


def _checksum_attributes(path: Path) -> dict[str, Any]:
    file = path / CHECKSUMS / "zarr.json"
    try:
        return dict(json.loads(file.read_bytes())["attributes"])
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise _unreadable(file, error) from None


def _unreadable(file: Path, error: Exception) -> Exception:
    if isinstance(error, OSError) and error.errno not in (None, errno.ENOENT, errno.ENOTDIR):
        return RunError(f"cannot read {file}: {error.strerror}. Mend the cause, and try again.")
    return InputError(
        f"{file} is missing or damaged. Restore it from a backup, or use another --out."
    )


def in_one_generation(path: Path, read: Callable[[Path], Read]) -> Read:
    """What `read` returns, from an attempt during which no driver swapped the store."""
    for _ in range(_READ_ATTEMPTS):
        generation = read_generation(path)
        try:
            found = read(path)
        except (OSError, IndexError, *DAMAGE) as error:
            if read_generation(path) != generation:
                continue
            if isinstance(error, OSError):
                raise _unreadable(Path(error.filename or path), error) from None
            raise
        else:
            if read_generation(path) == generation:
                return found
    raise InputError(f"{path} is being rebuilt by a run. Try again in a moment.")


def read_axes(path: Path) -> tuple[Axes, set[str]]:
    """The axes, and the names of the arrays that hold a damaged copy of one."""
    axes, damaged = {}, set()
    for name in read_attributes(path)["axes"]:
        for copy in (name, f"{JOURNAL}/{name}") if is_present(path / JOURNAL) else (name,):
            if (values := _read_coordinate(path, copy)) is None:
                damaged.add(copy)
            elif name not in axes:
                axes[name] = values.astype(float)
        if name not in axes:
            raise InputError(
                f"both copies of the axis {path / name} are damaged. Restore the store from a "
                "backup."
            )
    return axes, damaged


def _read_coordinate(path: Path, array: str) -> NDArray[Any] | None:
    expected = _checksum_attributes(path).get("coordinates_crc32", {}).get(Path(array).name)
    labels, lost, _ = read_checked(path, array, 1)
    return None if lost.any() or expected not in (None, coordinate_checksum(labels)) else labels


def read_contents(path: Path) -> Contents:
    """Only cells whose values can be vouched for are done, and only they have values."""
    attributes, (axes, damaged_axes) = read_attributes(path), read_axes(path)
    # First, since a cell that is done now had its values written before.
    status, _, damaged = read_checked(path, "status", len(axes))
    done, values, lost = status == Status.DONE, {}, np.zeros(status.shape, bool)
    for name in attributes["variables"]:
        values[name], unreadable, chunk_damaged = read_checked(path, name, len(axes))
        lost |= unreadable & done
        damaged |= chunk_damaged
    dimensions = {d for name in values for d in open_array(path, name).metadata.dimension_names}
    damaged |= any(_read_coordinate(path, name) is None for name in dimensions - axes.keys())
    if attributes["format_version"] > 1 and is_present(path / JOURNAL):
        cells, stored = np.flatnonzero(done), read_checked(path, CHECKSUMS, len(axes)).values
        generation = open_array(path, CHECKSUMS).attrs["generation"]
        expected = cell_checksums(generation, values, status.shape, cells)
        lost.flat[cells[stored.flat[cells] != expected]] = True
    unsaved = np.zeros(status.shape, bool)
    for array in values.values():
        unsaved |= ~done & ~np.isnan(array).reshape(*status.shape, -1).all(axis=-1)
        array[lost | ~done] = np.nan
    status[lost] = Status.PENDING
    damaged |= bool(lost.any() or damaged_axes & axes.keys())
    whole = not (damaged or damaged_axes or unsaved.any())
    return Contents(axes, status, values, int(lost.sum()), int(unsaved.sum()), damaged, whole)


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
        lost[where] = not is_present(_chunk_file(path / name, chunk))
        if damaged:
            try:
                values[where] = array[where]
            except DAMAGE:
                lost[where] = True
    return Checked(values, lost, damaged)


def _chunk_file(array: Path, chunk: tuple[int, ...]) -> Path:
    return array.joinpath("c", *map(str, chunk))
