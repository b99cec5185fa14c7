"""A store's numbers in memory, and reading them back with every chunk checked."""

import errno
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypedDict, TypeVar, cast

import numpy as np
import zarr
from numpy.typing import NDArray

from engine import InputError
from engine.arrays import Floats
from pipeline.errors import RunError, is_present
from pipeline.store.arrays.checksums import cell_checksums, coordinate_checksum
from pipeline.store.layout import JOURNAL, Layout, Status, cell_shape, region
from sweeps.grid import Axes
from sweeps.revisions import ENGINE_REVISION

FORMAT_VERSION = 3
# Spare copies of the axes lie in the same folder. The hyphen keeps this name apart from theirs.
CHECKSUMS = f"{JOURNAL}/cell-checksums"
# What zarr and its codecs raise for a chunk that is empty, cut short or fails its checksum.
DAMAGE = (ValueError, RuntimeError)
_READ_ATTEMPTS = 3  # a run swaps its store at most once, so a second attempt nearly always works

Read = TypeVar("Read")


class StoreAttributes(TypedDict):
    """The attributes of the store's root group."""

    format_version: int
    popdesign_version: str
    sweep_file: str
    kind: str
    settings: str  # as JSON
    axes: list[str]
    variables: list[str]


class ChecksumAttributes(TypedDict, total=False):
    """The attributes of the array of checksums. They are empty if the store has no such array."""

    generation: str
    coordinates_crc32: dict[str, int]


class _CheckedArray(NamedTuple):
    values: NDArray[Any]
    lost: NDArray[np.bool_]  # the cells whose chunk is missing or unreadable
    damaged: bool  # whether any chunk is unreadable


@dataclass
class Contents:
    """The status and the variables of every cell. The axes are their leading dimensions."""

    axes: Axes
    status: NDArray[np.int8]
    values: dict[str, Floats]
    lost: int = 0  # cells that were marked done, but whose values are missing or fail a checksum
    unsaved: int = 0  # cells that had values on the disk, but were not marked done
    damaged: bool = False  # whether a chunk of the results is unreadable, missing or misplaced
    whole: bool = True  # whether there is nothing to repair, even among the spare copies

    @classmethod
    def empty(cls, layout: Layout) -> "Contents":
        """Contents in which no cell is computed or wanted yet."""
        values = {v.name: np.full(layout.shape + cell_shape(v), np.nan) for v in layout.variables}
        return cls(layout.axes, np.full(layout.shape, Status.OUTSIDE_GRID, np.int8), values)

    def take(self, old: "Contents") -> None:
        """Copy in a smaller store's cells, by coordinate value."""
        where = np.ix_(*(np.searchsorted(self.axes[name], old.axes[name]) for name in self.axes))
        self.status[where] = old.status
        for name in self.values.keys() & old.values.keys():
            inner = tuple(slice(size) for size in old.values[name].shape[len(self.axes) :])
            self.values[name][where + inner] = old.values[name]
        if ENGINE_REVISION.name not in old.values:  # formats 1 and 2
            self.values[ENGINE_REVISION.name][self.status == Status.DONE] = 0


def read_attributes(path: Path) -> StoreAttributes:
    """Read a store's attributes. Refuse what is no store of ours, or has a later format."""
    try:
        attributes: StoreAttributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        version, release = int(attributes["format_version"]), attributes["popdesign_version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is not a popdesign store, so it is left alone. Give another path, or move it "
            "away."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, from popdesign {release}, and this version reads "
            f"formats up to {FORMAT_VERSION}. Upgrade popdesign."
        )
    return attributes


def _open_array(path: Path, name: str) -> Any:
    """Open one array for reading."""
    try:
        return zarr.open_array(path / name, mode="r")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise _unreadable(path / name / "zarr.json", error) from None


def read_generation(path: Path) -> str | None:
    """The store's generation. Format 1, and a copy that xarray has made, have none."""
    return _checksum_attributes(path).get("generation")


def _checksum_attributes(path: Path) -> ChecksumAttributes:
    file = path / CHECKSUMS / "zarr.json"
    try:
        return cast(ChecksumAttributes, dict(json.loads(file.read_bytes())["attributes"]))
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
    """Call `read` until no driver has swapped the store during the call, and return its result."""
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
        if read_generation(path) == generation:
            return found
    raise InputError(f"{path} is being rebuilt by a run. Try again in a moment.")


def read_axes(path: Path) -> tuple[Axes, set[str]]:
    """Return the axes, and the names of the arrays that hold a damaged copy of one."""
    names, axes = read_attributes(path)["axes"], {}
    copies = names + [f"{JOURNAL}/{name}" for name in names] * is_present(path / JOURNAL)
    sound = _read_coordinates(path, copies)
    for name in names:
        if (values := sound.get(name, sound.get(f"{JOURNAL}/{name}"))) is None:
            raise InputError(
                f"both copies of the axis {path / name} are damaged. Restore the store from a "
                "backup."
            )
        axes[name] = values.astype(float)
    return axes, copies - sound.keys()


def _read_coordinates(path: Path, arrays: Iterable[str]) -> dict[str, NDArray[Any]]:
    """The labels in each of these arrays that is undamaged."""
    expected, sound = _checksum_attributes(path).get("coordinates_crc32", {}), {}
    for array in arrays:
        labels, lost, _ = _read_checked(path, array, 1)
        if not lost.any() and expected.get(Path(array).name) in (None, coordinate_checksum(labels)):
            sound[array] = labels
    return sound


def read_contents(path: Path) -> Contents:
    """Read every cell. A cell is done, and has values, only if they pass their checksums."""
    attributes, (axes, damaged_axes) = read_attributes(path), read_axes(path)
    # The status is read first, since a cell that is done by then has its values on the disk.
    status, _, damaged = _read_checked(path, "status", len(axes))
    done, values, lost = status == Status.DONE, {}, np.zeros(status.shape, bool)
    for name in attributes["variables"]:
        values[name], unreadable, chunk_damaged = _read_checked(path, name, len(axes))
        lost |= unreadable & done
        damaged |= chunk_damaged
    dimensions = {d for name in values for d in _open_array(path, name).metadata.dimension_names}
    dimensions -= axes.keys()
    damaged |= bool(dimensions - _read_coordinates(path, dimensions).keys())
    if attributes["format_version"] > 1 and is_present(path / JOURNAL):
        cells, stored = np.flatnonzero(done), _read_checked(path, CHECKSUMS, len(axes)).values
        generation = _open_array(path, CHECKSUMS).attrs["generation"]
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


def _read_checked(path: Path, name: str, rank: int) -> _CheckedArray:
    """Read an array whose first `rank` dimensions are axes, and note the chunks that are lost."""
    array = _open_array(path, name)
    lost = np.zeros(array.shape[:rank], bool)
    try:
        values, damaged = array[...], False
    except DAMAGE:
        values, damaged = np.full(array.shape, array.fill_value, array.dtype), True
    for chunk in np.ndindex(array.cdata_shape):
        where = region(chunk, array.chunks[:rank])
        lost[where] = not is_present(path.joinpath(name, "c", *map(str, chunk)))
        if damaged:
            try:
                values[where] = array[where]
            except DAMAGE:
                lost[where] = True
    return _CheckedArray(values, lost, damaged)
