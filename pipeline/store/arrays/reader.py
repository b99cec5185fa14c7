"""Reading a store region by region, with every chunk and every cell checked."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine import InputError
from pipeline.errors import is_present
from pipeline.store.arrays.checksums import cell_checksums, coordinate_checksum
from pipeline.store.arrays.contents import Contents
from pipeline.store.arrays.metadata import (
    CHECKSUMS,
    DAMAGE,
    checksum_attributes,
    open_array,
    read_attributes,
)
from pipeline.store.dimensions import axis_of
from pipeline.store.layout import JOURNAL, Status
from pipeline.store.partitions import (
    Partition,
    Region,
    axes_in,
    chunks_in,
    partitions_of,
    positions_of,
    relative,
    shape_of,
    whole,
)
from sweeps.kinds.base import Axes


class _CheckedArray(NamedTuple):
    values: NDArray[Any]
    lost: NDArray[np.bool_]  # the cells whose chunk is missing or unreadable
    damaged: bool  # whether any chunk is unreadable


class Reader:
    """The arrays of one generation of a store."""

    def __init__(self, path: Path) -> None:
        self.path, self.attributes = path, read_attributes(path)
        self.axes, damaged_axes = read_axes(path)
        self.arrays = {n: open_array(path, n) for n in ("status", *self.attributes["variables"])}
        self.shape: tuple[int, ...] = self.arrays["status"].shape
        self.chunks: tuple[int, ...] = self.arrays["status"].chunks
        inner = {d for array in self.arrays.values() for d in array.metadata.dimension_names}
        inner -= set(self.attributes["axes"])
        # Damaged labels are mended by a run, and a damaged spare copy harms no result.
        self.damaged = bool(inner - _read_coordinates(path, inner).keys())
        self.damaged |= bool(damaged_axes.intersection(self.attributes["axes"]))
        self._has_damaged_copy = bool(damaged_axes)
        has_checksums = self.attributes["format_version"] > 1 and is_present(path / JOURNAL)
        self._checksums = open_array(path, CHECKSUMS) if has_checksums else None

    @property
    def cell_numbers(self) -> int:
        """How many numbers the arrays hold for each cell."""
        return sum(math.prod(array.shape[len(self.shape) :]) for array in self.arrays.values())

    @property
    def partitions(self) -> list[Partition]:
        """Regions of whole chunks that are small enough to read at once."""
        return partitions_of(self.shape, self.chunks, self.cell_numbers)

    def within(self, axes: Axes) -> Region | None:
        """The region that lies between the ends of these axes, if any does."""
        region = tuple(
            slice(
                int(own.searchsorted(axes[name][0])), int(own.searchsorted(axes[name][-1], "right"))
            )
            for name, own in self.axes.items()
        )
        return region if all(shape_of(region)) else None

    def unchecked_status(self, region: Region) -> NDArray[np.int8]:
        """The status alone. A cell that it calls done may have been lost."""
        return _read_checked(self.path / "status", self.arrays["status"], region).values

    def read(self, region: Region) -> Contents:
        """A cell is done, and has values, only if they pass their checksums."""
        # The status is read first, since a cell that is done by then has its values on the disk.
        status, _, damaged = _read_checked(self.path / "status", self.arrays["status"], region)
        done, values, lost = status == Status.DONE, {}, np.zeros(status.shape, bool)
        for name in self.attributes["variables"]:
            found = _read_checked(self.path / name, self.arrays[name], region)
            values[name] = found.values
            lost |= found.lost & done
            damaged |= found.damaged
        if self._checksums is not None and done.any():
            stored = _read_checked(self.path / CHECKSUMS, self._checksums, region).values
            cells, positions = np.flatnonzero(done), positions_of(region, self.shape)
            expected = cell_checksums(self._checksums.attrs["generation"], values, positions, cells)
            lost.flat[cells[stored.flat[cells] != expected]] = True
        unsaved = np.zeros(status.shape, bool)
        for array in () if done.all() and not lost.any() else values.values():
            unsaved |= ~done & ~np.isnan(array).reshape(*status.shape, -1).all(axis=-1)
            array[lost | ~done] = np.nan
        status[lost] = Status.PENDING
        damaged |= self.damaged or bool(lost.any())
        is_whole = not (damaged or self._has_damaged_copy or unsaved.any())
        counts = int(lost.sum()), int(unsaved.sum())
        return Contents(axes_in(self.axes, region), status, values, *counts, damaged, is_whole)

    def read_undamaged(self, region: Region) -> Contents:
        """For those who only read: damage is an error, since only a run can repair it."""
        if (contents := self.read(region)).damaged:
            raise damage_error(self.path)
        return contents


def damage_error(path: Path) -> InputError:
    """What to say of a store that fails its checks."""
    return InputError(
        f"{path} has a damaged or missing chunk, or one of another store. Run its sweep again to "
        "repair it."
    )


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
        is_numeric = values.dtype.kind in "iuf"
        axes[axis_of(name)] = values.astype(float) if is_numeric else np.array(values.tolist())
    return axes, copies - sound.keys()


def _read_coordinates(path: Path, names: Iterable[str]) -> dict[str, NDArray[Any]]:
    """The labels in each of these arrays that is undamaged."""
    expected, sound = checksum_attributes(path).get("coordinates_crc32", {}), {}
    for name in names:
        array = open_array(path, name)
        labels, lost, _ = _read_checked(path / name, array, whole(array.shape))
        if not lost.any() and expected.get(Path(name).name) in (None, coordinate_checksum(labels)):
            sound[name] = labels
    return sound


def _read_checked(folder: Path, array: Any, region: Region) -> _CheckedArray:
    """Read a region of an array's first dimensions, and note the chunks that are lost."""
    lost, present = np.zeros(shape_of(region), bool), []
    full = region + whole(array.shape[len(region) :])
    for index, part in chunks_in(full, array.chunks):
        if is_present(folder.joinpath("c", *map(str, index))):
            present.append(part)
        else:
            lost[relative(part, region)] = True
    try:
        if present:
            return _CheckedArray(array[full], lost, False)
    except DAMAGE:
        pass
    values = np.full(shape_of(full), array.fill_value, array.dtype)
    for part in present:
        try:
            values[relative(part, full)] = array[part]
        except DAMAGE:
            lost[relative(part, region)] = True
    return _CheckedArray(values, lost, bool(present))
