"""Reading a store region by region, with every chunk and every cell checked."""

import math
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError
from popdesign.pipeline.errors import is_present
from popdesign.pipeline.store import partitions
from popdesign.pipeline.store.arrays.checksums import cell_checksums, coordinate_checksum
from popdesign.pipeline.store.arrays.contents import Contents
from popdesign.pipeline.store.arrays.documents import ROOT
from popdesign.pipeline.store.arrays.metadata import CHECKSUMS, DAMAGE, EARLIER, Metadata
from popdesign.pipeline.store.layout import JOURNAL, Status, axis_of
from popdesign.pipeline.store.partitions import Partition, Region, relative, shape_of, whole
from popdesign.sweeps.kinds import KINDS
from popdesign.sweeps.kinds.base import Axes, Kind
from popdesign.sweeps.kinds.codes import Mask


class _CheckedArray(NamedTuple):
    values: NDArray[Any]
    lost: NDArray[np.bool_]  # the cells whose chunk is missing or unreadable
    damaged: bool  # whether any chunk is unreadable


class _CheckedCells(NamedTuple):
    values: dict[str, Floats]
    sound: Mask  # those of the cells asked for whose values are as they were saved
    checksums: NDArray[np.uint32]
    damaged: bool  # whether any chunk is unreadable


class Reader:
    """The arrays of one generation of a store. Its axes have the names of the sweep file."""

    def __init__(self, path: Path) -> None:
        self.path, self.metadata = path, Metadata(path)
        self.attributes, dimensions = self.metadata.attributes, self.metadata.attributes["axes"]
        self.axes, damaged_axes = read_axes(self.metadata)
        self.arrays = {n: self.metadata.open(n) for n in ("status", *self.attributes["variables"])}
        self.shape: tuple[int, ...] = self.arrays["status"].shape
        self.chunks: tuple[int, ...] = self.arrays["status"].chunks
        rank = len(self.shape)
        self.cell_numbers = sum(math.prod(array.shape[rank:]) for array in self.arrays.values())
        inner = {d for array in self.arrays.values() for d in array.metadata.dimension_names}
        inner -= set(dimensions)
        # Damaged labels are mended by a run, and a damaged spare copy harms no result.
        self.inner_labels = _read_coordinates(self.metadata, inner)
        self._unsound = (inner - self.inner_labels.keys()) | damaged_axes.intersection(dimensions)
        self.damaged = bool(self._unsound)
        self._has_damaged_copy = bool(damaged_axes)
        self.generation = self.metadata.generation
        self._opened = {(ROOT, name): array for name, array in self.arrays.items()}

    @cached_property
    def kind(self) -> Kind | None:
        """The store's own settings. Reading them runs no code of a model file."""
        try:
            return KINDS[self.attributes["kind"]].model_validate_json(self.attributes["settings"])
        except (KeyError, ValidationError):  # a later release's, whose progress can still be shown
            return None

    @property
    def partitions(self) -> list[Partition]:
        """Regions of whole chunks that are small enough to read at once."""
        return partitions.partitions_of(self.shape, self.chunks, self.cell_numbers)

    def is_relabelled(self, dimension: str) -> bool:
        """Whether a dimension has intact labels that are not its own, as xarray can write."""
        if dimension not in self._unsound:
            return False
        return not self._read(dimension, whole(self.metadata.open(dimension).shape)).lost.any()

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
        return self._read("status", region).values

    def read(self, region: Region) -> Contents:
        """A cell is done, and has values, only if they pass their checksums."""
        # A run saves values, then the status, then the state of replacements. Read the other way
        # round, a cell that is done has its values on the disk, in one place or the other.
        earlier = self._read_earlier(region) if is_present(self.path / EARLIER) else None
        status, _, damaged = self._read("status", region)
        done = status == Status.DONE
        found = self._read_cells(region, done | (earlier[0] != Status.DONE) if earlier else done)
        contents = Contents(partitions.axes_in(self.axes, region), status, found.values)
        is_intact = not earlier or _fall_back(contents, found, *earlier)
        lost, has_values = done & ~found.sound, found.sound
        unsaved = np.zeros(status.shape, bool)
        for array in () if has_values.all() else found.values.values():
            unsaved |= ~done & ~has_values & ~np.isnan(array).reshape(*done.shape, -1).all(axis=-1)
            array[~has_values] = np.nan
        status[lost] = Status.PENDING
        contents.lost, contents.unsaved = int(lost.sum()), int(unsaved.sum())
        contents.damaged = damaged or self.damaged or bool(contents.lost)
        flaws = contents.damaged, found.damaged, self._has_damaged_copy, contents.unsaved
        contents.whole = is_intact and not any(flaws)
        return contents

    def read_undamaged(self, region: Region) -> Contents:
        """For those who only read: damage is an error, since only a run can repair it."""
        if (contents := self.read(region)).damaged:
            raise damage_error(self.path)
        return contents.shown()

    def _read(self, name: str, region: Region, within: str = ROOT) -> _CheckedArray:
        if (within, name) not in self._opened:
            self._opened[within, name] = self.metadata.open(name, within)
        return _read_checked(self.path / within / name, self._opened[within, name], region)

    def _read_cells(self, region: Region, cells: Mask, within: str = ROOT) -> _CheckedCells:
        """The variables, and which of these cells have the values that were saved."""
        arrays = {name: self._read(name, region, within) for name in self.attributes["variables"]}
        values, sound = {name: array.values for name, array in arrays.items()}, cells.copy()
        stored = np.zeros(cells.shape, np.uint32)
        if not self.generation:
            sound &= ~np.any([array.lost for array in arrays.values()], axis=0)
        elif cells.any():  # a missing chunk reads as NaN, which may be just what it held
            stored, asked = self._read(CHECKSUMS, region, within).values, np.flatnonzero(cells)
            positions = partitions.positions_of(region, self.shape)
            expected = cell_checksums(self.generation, values, positions, asked)
            sound.flat[asked] = stored.flat[asked] == expected
        return _CheckedCells(values, sound, stored, any(a.damaged for a in arrays.values()))

    def _read_earlier(self, region: Region) -> tuple[NDArray[np.int8], _CheckedCells]:
        """The state of each cell's replacement, and the copies of the values to be replaced."""
        replacement, is_lost, damaged = self._read("status", region, EARLIER)
        copies = self._read_cells(region, replacement != Status.DONE, EARLIER)
        replacement[is_lost & ~copies.sound] = Status.DONE
        return replacement, copies._replace(damaged=damaged or copies.damaged)


def _fall_back(
    contents: Contents, found: _CheckedCells, replacement: NDArray[np.int8], copies: _CheckedCells
) -> bool:
    """Restore the cells whose replacement is half saved. Return whether nothing needs repair."""
    replacement[found.sound & copies.sound & (found.checksums != copies.checksums)] = Status.DONE
    restored = copies.sound & ~found.sound
    for name, array in contents.values.items():
        array[restored] = copies.values[name][restored]
    saved, found.sound[restored] = contents.status.copy(), True
    contents.status[found.sound] = Status.DONE
    contents.replacement[found.sound] = replacement[found.sound]
    contents.withdrawn = contents.kept & (saved >= Status.FAILED)
    is_flawed = restored | (contents.kept & ~copies.sound) | (saved != contents.saved_status)
    return not copies.damaged and not is_flawed.any()


def damage_error(path: Path) -> InputError:
    """What to say of a store that fails its checks."""
    return InputError(
        f"{path} has a damaged or missing chunk, or one of another store. Run its sweep again to "
        "repair it."
    )


def read_axes(metadata: Metadata) -> tuple[Axes, set[str]]:
    """Return the axes, and the names of the arrays that hold a damaged copy of one."""
    names, axes = metadata.attributes["axes"], {}
    copies = metadata.ours.keys() & {*names, *(f"{JOURNAL}/{name}" for name in names)}
    sound = _read_coordinates(metadata, copies)
    for name in names:
        if (values := sound.get(f"{JOURNAL}/{name}", sound.get(name))) is None:
            raise InputError(
                f"both copies of the axis {metadata.path / name} are damaged. Restore the store "
                "from a backup."
            )
        if not np.array_equal(sound.get(name, values), values):  # format 1 has no checksum to tell
            del sound[name]
        is_numeric = values.dtype.kind in "iuf"
        axes[axis_of(name)] = values.astype(float) if is_numeric else np.array(values.tolist())
    return axes, copies - sound.keys()


def _read_coordinates(metadata: Metadata, names: Iterable[str]) -> dict[str, NDArray[Any]]:
    """The labels in each of these arrays that is undamaged."""
    checksums = metadata.ours.get(CHECKSUMS, {}).get("attributes", {}).get("coordinates_crc32", {})
    sound = {}
    for name in names:
        array, expected = metadata.open(name), checksums.get(Path(name).name)
        labels, lost, damaged = _read_checked(metadata.path / name, array, whole(array.shape))
        if not damaged and (
            expected == coordinate_checksum(labels) if expected else not lost.any()
        ):
            sound[name] = labels
    return sound


def _read_checked(folder: Path, array: Any, region: Region) -> _CheckedArray:
    """Read a region of an array's first dimensions, and note the chunks that are lost."""
    lost, present = np.zeros(shape_of(region), bool), []
    full = region + whole(array.shape[len(region) :])
    for index, part in partitions.chunks_in(full, array.chunks):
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
