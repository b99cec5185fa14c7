"""Writing to disk, in an order that a kill or a power cut cannot turn into wrong numbers."""

import secrets
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer, default_buffer_prototype
from zarr.storage import MemoryStore

from engine.arrays import Integers
from pipeline.store.arrays.checksums import cell_checksums, coordinate_checksum
from pipeline.store.arrays.contents import Contents
from pipeline.store.arrays.metadata import CHECKSUMS, FORMAT_VERSION, StoreAttributes
from pipeline.store.dimensions import dimension_of
from pipeline.store.layout import JOURNAL, Layout, Status, cell_shape
from pipeline.store.leases.lease import Lease, sync_paths
from pipeline.store.partitions import Partition, Region, chunks_in, positions_of, relative
from pipeline.version import VERSION
from sweeps.kinds.base import VARIABLE_SETTINGS, Variable

_CODECS = (ZstdCodec(level=1), Crc32cCodec())
_STATUS = Variable("status", "state of the cell", flags=tuple(s.name.lower() for s in Status))


def create_store(lease: Lease, path: Path, layout: Layout, text: str) -> None:
    """Write a store of pending cells in the staging folder. `text` is the sweep file's."""
    attributes = StoreAttributes(
        format_version=FORMAT_VERSION,
        popdesign_version=VERSION,
        sweep_file=text,
        kind=layout.kind.name,
        settings=layout.kind.model_dump_json(),
        axes=layout.dimensions,
        variables=[variable.name for variable in layout.variables],
    )
    files: dict[str, Buffer] = {}
    root = zarr.create_group(MemoryStore(files), attributes=dict(attributes))
    _create_arrays(root, layout)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(root.store)
    path.mkdir()
    for key, data in files.items():
        lease.write(path, key, data.to_bytes())
    _sync_folders(path, files)


class ChunkWriter:
    """Copies whole chunks from memory to a store. Zarr encodes them, and the lease writes them.

    Cells are flat positions in a partition. Each method returns once they are on the disk itself.
    """

    def __init__(self, lease: Lease, path: Path, layout: Layout) -> None:
        self._lease, self._path, self._layout = lease, path, layout
        names = ["status", CHECKSUMS, *(variable.name for variable in layout.variables)]
        wrap = default_buffer_prototype().buffer
        keys = (f"{name}/zarr.json" for name in names)
        self._encoded = {key: wrap.from_bytes((path / key).read_bytes()) for key in keys}
        store = MemoryStore(self._encoded)
        # Otherwise a chunk of NaN would look like one that has been deleted.
        with zarr.config.set({"array.write_empty_chunks": True}):
            self._arrays = {name: zarr.open_array(store, path=name, mode="r+") for name in names}
        self._encoded.clear()
        self._generation = str(self._arrays[CHECKSUMS].attrs["generation"])

    def write_values(self, partition: Partition, contents: Contents, cells: Integers) -> None:
        """Write the variables and the checksums of these cells."""
        keys = []
        for where, inside in self._chunks(partition, contents, cells):
            values = {name: array[inside] for name, array in contents.values.items()}
            positions = positions_of(where, self._layout.shape)
            every = np.arange(positions.size)
            checksums = cell_checksums(self._generation, values, positions, every)
            # Cells that are not done get a wrong checksum on purpose. Otherwise a misplaced chunk
            # of `status` could pass their NaN off as results.
            checksums[contents.status[inside].ravel() != Status.DONE] ^= 1
            keys.append(self._write(CHECKSUMS, where, checksums.reshape(positions.shape)))
            keys += [self._write(name, where, array) for name, array in values.items()]
        _sync_folders(self._path, keys)

    def write_status(self, partition: Partition, contents: Contents, cells: Integers) -> None:
        """Write the status of these cells."""
        chunks = self._chunks(partition, contents, cells)
        keys = [self._write("status", where, contents.status[inside]) for where, inside in chunks]
        _sync_folders(self._path, keys)

    def _chunks(
        self, partition: Partition, contents: Contents, cells: Integers
    ) -> Iterator[tuple[Region, Region]]:
        """Each chunk that holds one of the cells, as a region of the store and of the partition."""
        is_new = np.zeros(contents.status.shape, bool)
        is_new.flat[cells] = True
        for _, where in chunks_in(partition.region, self._layout.chunks):
            if is_new[inside := relative(where, partition.region)].any():
                yield where, inside

    def _write(self, name: str, where: Region, chunk: NDArray[Any]) -> str:
        self._arrays[name][where] = chunk
        key, data = self._encoded.popitem()
        self._lease.write(self._path, key, data.to_bytes())
        return key


def _sync_folders(root: Path, keys: Iterable[str]) -> None:
    sync_paths([root / folder for folder in {p for key in keys for p in Path(key).parents}])


def _create_arrays(root: zarr.Group, layout: Layout) -> None:
    """Create the coordinates with their labels, and the other arrays without any chunk."""

    def create(variable: Variable, fill: np.generic, attributes: Mapping[str, Any]) -> None:
        root.create_array(
            variable.name,
            shape=layout.shape + cell_shape(variable),
            chunks=layout.chunks + cell_shape(variable),
            dtype=fill.dtype,
            fill_value=fill,
            compressors=_CODECS,
            dimension_names=[*layout.dimensions, *(d.name for d in variable.dimensions)],
            attributes=dict(attributes),
        )

    spares, crc32 = root.create_group(JOURNAL), {}
    quantities = {axis.quantity.name: axis.quantity for axis in layout.kind.axes()}
    for name, values in layout.axes.items():
        if name in layout.kind.varied:
            labels, long_name = values, VARIABLE_SETTINGS[name]
        else:
            labels = values.astype(np.int64) if quantities[name].whole else values
            long_name = quantities[name].meaning.removeprefix("the ")
        dimension = dimension_of(name)
        for group in (root, spares):
            crc32[dimension] = _create_coordinate(group, dimension, long_name, labels)
    for d in {d.name: d for v in layout.variables for d in v.dimensions}.values():
        crc32[d.name] = _create_coordinate(root, d.name, d.long_name, np.array(d.labels))
    create(_STATUS, np.int8(0), _cf_attributes(_STATUS))
    checksums = {"generation": secrets.token_hex(8), "coordinates_crc32": crc32}
    create(Variable(CHECKSUMS, ""), np.uint32(0), checksums)
    for variable in layout.variables:
        create(variable, np.float64("nan"), _cf_attributes(variable))


def _create_coordinate(group: zarr.Group, name: str, long_name: str, labels: NDArray[Any]) -> int:
    """Write the labels of a dimension as one chunk, and return their checksum."""
    group.create_array(
        name,
        shape=labels.shape,
        chunks=labels.shape,
        dtype=str if labels.dtype.kind == "U" else labels.dtype,
        compressors=_CODECS,
        dimension_names=[name],
        attributes={"long_name": long_name},
        config={"write_empty_chunks": True},
    )[:] = labels
    return coordinate_checksum(labels)


def _cf_attributes(variable: Variable) -> Mapping[str, object]:
    """Describe a variable as the Climate and Forecast conventions do, which xarray follows."""
    attributes: dict[str, object] = {"long_name": variable.long_name}
    if flags := variable.flags:
        attributes |= {"flag_values": list(range(len(flags))), "flag_meanings": " ".join(flags)}
    if masks := variable.masks:
        bits = [1 << place for place in range(len(masks))]
        attributes |= {"flag_masks": bits, "flag_meanings": " ".join(masks)}
    return attributes
