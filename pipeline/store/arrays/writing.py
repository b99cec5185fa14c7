"""Writing to disk, in an order that a kill or a power cut cannot turn into wrong numbers."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer, default_buffer_prototype
from zarr.storage import MemoryStore

from engine.arrays import Integers
from pipeline.store.arrays.checksums import cell_checksums, coordinate_checksum, new_generation
from pipeline.store.arrays.contents import Contents
from pipeline.store.layout import (
    CHECKSUMS,
    FORMAT_VERSION,
    JOURNAL,
    Layout,
    Status,
    cell_shape,
    region,
)
from pipeline.store.leases.lease import Lease, sync_paths
from pipeline.version import VERSION

_CODECS = (ZstdCodec(level=1), Crc32cCodec())


def create(lease: Lease, path: Path, layout: Layout, contents: Contents, text: str) -> None:
    """A whole store, at a new path in the lease's staging folder."""
    attributes = {
        "format_version": FORMAT_VERSION,
        "popdesign_version": VERSION,
        "sweep_file": text,
        "kind": layout.kind.name,
        "settings": layout.kind.model_dump_json(),
        "axes": list(layout.axes),
        "variables": [variable.name for variable in layout.variables],
    }
    files: dict[str, Buffer] = {}
    root = zarr.create_group(MemoryStore(files), attributes=attributes)
    coordinate_checksums = _create_coordinates(root, layout)
    dimensions = tuple(layout.axes)
    described = _flags("state of the cell", [status.name.lower() for status in Status])
    _create_array(root, "status", dimensions, layout.shape, layout.chunks, np.int8(0), described)
    described = {"generation": new_generation(), "coordinates_crc32": coordinate_checksums}
    _create_array(root, CHECKSUMS, dimensions, layout.shape, layout.chunks, np.uint32(0), described)
    for variable in layout.variables:
        names, inner = tuple(d.name for d in variable.dimensions), cell_shape(variable)
        shape, chunks = layout.shape + inner, layout.chunks + inner
        described = _flags(variable.long_name, variable.flags)
        _create_array(
            root, variable.name, dimensions + names, shape, chunks, np.float64("nan"), described
        )
    _consolidate(root)
    path.mkdir()
    for key, data in files.items():
        lease.write(path, key, data.to_bytes())
    _sync_folders(path, files)
    writer = ChunkWriter(lease, path, layout, contents)
    writer.write_values(np.flatnonzero(contents.status == Status.DONE))
    writer.write_status(np.flatnonzero(contents.status != Status.PENDING))


class ChunkWriter:
    """Copies whole chunks from memory to a store. Zarr encodes them, and the lease writes them.

    Cells are flat positions, and each method returns once their chunks are on the disk itself.
    """

    def __init__(self, lease: Lease, path: Path, layout: Layout, contents: Contents) -> None:
        self._lease, self._path, self._layout, self._contents = lease, path, layout, contents
        self._encoded: dict[str, Buffer] = {}
        names, wrap = ["status", CHECKSUMS, *contents.values], default_buffer_prototype().buffer
        for key in (f"{name}/zarr.json" for name in names):
            self._encoded[key] = wrap.from_bytes((path / key).read_bytes())
        store = MemoryStore(self._encoded)
        # Otherwise a chunk of NaN would look like one that has been deleted.
        with zarr.config.set({"array.write_empty_chunks": True}):
            self._arrays = {name: zarr.open_array(store, path=name, mode="r+") for name in names}
        self._encoded.clear()
        self._generation = str(self._arrays[CHECKSUMS].attrs["generation"])

    def write_values(self, cells: Integers) -> None:
        """The variables, and the checksums."""
        shape, values, keys = self._layout.shape, self._contents.values, []
        for where in self._regions(cells):
            ranges = (np.arange(*part.indices(n)) for part, n in zip(where, shape, strict=True))
            flat = np.ravel_multi_index(np.ix_(*ranges), shape)
            checksums = cell_checksums(self._generation, values, shape, flat.ravel())
            # Or a misplaced chunk of `status` could pass a cell's NaN off as its results.
            checksums[self._contents.status[where].ravel() != Status.DONE] ^= 1
            keys.append(self._write(CHECKSUMS, where, checksums.reshape(flat.shape)))
            keys += [self._write(name, where, array[where]) for name, array in values.items()]
        _sync_folders(self._path, keys)

    def write_status(self, cells: Integers) -> None:
        """The status alone."""
        status = self._contents.status
        keys = [self._write("status", where, status[where]) for where in self._regions(cells)]
        _sync_folders(self._path, keys)

    def _regions(self, cells: Integers) -> list[tuple[slice, ...]]:
        return [region(chunk, self._layout.chunks) for chunk in self._layout.chunks_of(cells)]

    def _write(self, name: str, where: tuple[slice, ...], chunk: Any) -> str:
        self._arrays[name][where] = chunk
        key, data = self._encoded.popitem()
        self._lease.write(self._path, key, data.to_bytes())
        return key


def _sync_folders(root: Path, keys: Iterable[str]) -> None:
    sync_paths([root / folder for folder in {p for key in keys for p in Path(key).parents}])


def _create_coordinates(root: zarr.Group, layout: Layout) -> dict[str, int]:
    """Returns their checksums."""
    spares, coordinates = root.create_group(JOURNAL), {}
    quantities = {axis.quantity.name: axis.quantity for axis in layout.kind.axes()}
    for name, values in layout.axes.items():
        quantity = quantities[name]
        labels = coordinates[name] = values.astype(np.int64) if quantity.whole else values
        for group in (root, spares):
            _create_coordinate(group, name, quantity.meaning.removeprefix("the "), labels)
    for dimension in {d.name: d for v in layout.variables for d in v.dimensions}.values():
        labels = coordinates[dimension.name] = np.array(dimension.labels)
        _create_coordinate(root, dimension.name, dimension.long_name, labels)
    return {name: coordinate_checksum(labels) for name, labels in coordinates.items()}


def _create_coordinate(group: zarr.Group, name: str, long_name: str, labels: Any) -> None:
    is_text = labels.dtype.kind == "U"
    shape, fill = labels.shape, "" if is_text else labels.dtype.type(0)
    _create_array(group, name, (name,), shape, shape, fill, {"long_name": long_name})[:] = labels


def _create_array(
    group: zarr.Group,
    name: str,
    dimensions: tuple[str, ...],
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    fill: np.generic | str,
    attributes: dict[str, Any],
) -> Any:
    return group.create_array(
        name,
        shape=shape,
        chunks=chunks,
        dtype=str if isinstance(fill, str) else fill.dtype,
        fill_value=fill,
        compressors=_CODECS,
        dimension_names=dimensions,
        attributes=attributes,
        config={"write_empty_chunks": True},
    )


def _flags(long_name: str, meanings: Iterable[str]) -> dict[str, Any]:
    words = list(meanings)
    codes = {"flag_values": list(range(len(words))), "flag_meanings": " ".join(words)}
    return {"long_name": long_name, **(codes if words else {})}


def _consolidate(root: zarr.Group) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(root.store)
