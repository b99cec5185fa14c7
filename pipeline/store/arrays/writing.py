"""Writing to disk, in an order that a kill or a power cut cannot turn into wrong numbers."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer
from zarr.storage import MemoryStore

from popdesign import __version__
from popdesign.engine.arrays import Floats, Integers
from popdesign.pipeline.store.arrays import checksums, metadata
from popdesign.pipeline.store.arrays.documents import (
    DOCUMENT,
    ROOT,
    Documents,
    array_in,
    consolidated,
)
from popdesign.pipeline.store.arrays.metadata import CHECKSUMS
from popdesign.pipeline.store.layout import JOURNAL, Layout, Status, cell_shape, dimension_of
from popdesign.pipeline.store.leases.files import sync_folders
from popdesign.pipeline.store.leases.lease import Lease
from popdesign.pipeline.store.partitions import Partition, Region, chunks_in, positions_of, relative
from popdesign.sweeps.kinds.base import VARIABLE_SETTINGS, Variable
from popdesign.sweeps.kinds.codes import Mask

_CODECS = (ZstdCodec(level=1), Crc32cCodec())
_STATUS = Variable("status", "state of the cell", flags=tuple(s.name.lower() for s in Status))


class ChunkWriter:
    """Copies whole chunks from memory to a store. Zarr encodes them, and the lease writes them.

    They go to the arrays of `documents`, in the folder `within` of the store at `path`.
    """

    def __init__(self, lease: Lease, path: Path, documents: Documents, within: str = ROOT) -> None:
        self._lease, self._path, self._documents, self._within = lease, path, documents, within
        self._encoded: dict[str, Buffer] = {}
        self._arrays: dict[str, Any] = {}
        self._keys: list[str] = []

    def array(self, name: str) -> Any:
        """The array in memory that encodes the chunks of this name."""
        if name not in self._arrays:
            store, place = MemoryStore(self._encoded), Path(self._within, name).as_posix()
            self._arrays[name] = array_in(store, place, self._documents[name])
        return self._arrays[name]

    def write_chunk(self, name: str, where: Region, chunk: NDArray[Any]) -> None:
        """Write one chunk. It is safe from a power cut after `sync`."""
        self.array(name)[where] = chunk
        key, data = self._encoded.popitem()
        self.write_file(key, data.to_bytes())

    def write_file(self, key: str, data: bytes) -> None:
        """The same for any file."""
        self._lease.write(self._path, key, data)
        self._keys.append(key)

    def sync(self) -> None:
        """Return once all that was written is on the disk itself."""
        sync_folders({self._path / folder for key in self._keys for folder in Path(key).parents})
        self._keys.clear()

    def write_values(
        self, partition: Partition, values: Mapping[str, Floats], done: Mask, cells: Integers
    ) -> None:
        """Write the variables and the checksums of these cells: flat positions in the partition."""
        checksum_document = self._documents[CHECKSUMS]
        generation = checksum_document["attributes"]["generation"]
        for where, inside in self._chunks(partition, done.shape, cells):
            # A chunk of NaN that another program drops must read back with the same bits.
            chunks = {
                n: np.where(np.isnan(a[inside]), np.nan, a[inside]) for n, a in values.items()
            }
            positions = positions_of(where, checksum_document["shape"])
            every = np.arange(positions.size)
            sums = checksums.cell_checksums(generation, chunks, positions, every)
            # Cells that are not done get a wrong checksum on purpose. Otherwise a misplaced chunk
            # of `status` could pass their NaN off as results.
            sums[~done[inside].ravel()] ^= 1
            self.write_chunk(CHECKSUMS, where, sums.reshape(positions.shape))
            for name, chunk in chunks.items():
                self.write_chunk(name, where, chunk)
        self.sync()

    def write_status(self, partition: Partition, status: NDArray[np.int8], cells: Integers) -> None:
        """Write the status of these cells."""
        for where, inside in self._chunks(partition, status.shape, cells):
            self.write_chunk("status", where, status[inside])
        self.sync()

    def _chunks(
        self, partition: Partition, shape: tuple[int, ...], cells: Integers
    ) -> Iterator[tuple[Region, Region]]:
        """Each chunk that holds one of the cells, as a region of the store and of the partition."""
        is_new = np.zeros(shape, bool)
        is_new.flat[cells] = True
        sizes = self._documents["status"]["chunk_grid"]["configuration"]["chunk_shape"]
        for _, where in chunks_in(partition.region, sizes) if len(cells) else ():
            if is_new[inside := relative(where, partition.region)].any():
                yield where, inside


def create_arrays(lease: Lease, path: Path, layout: Layout) -> Documents:
    """Write the coordinates of a new generation. Return its metadata, which is still to write."""
    attributes = metadata.StoreAttributes(
        format_version=metadata.FORMAT_VERSION,
        popdesign_version=__version__,
        sweep_file="",
        kind=layout.kind.name,
        settings=layout.kind.model_dump_json(),
        axes=layout.dimensions,
        variables=[variable.name for variable in layout.variables],
    )
    files: dict[str, Buffer] = {}
    root = zarr.create_group(MemoryStore(files), attributes=dict(attributes), zarr_format=3)
    _create_arrays(root, layout)
    documents, writer = Documents(), ChunkWriter(lease, path, {})
    for key, data in files.items():
        if key.endswith(DOCUMENT):
            documents[key.removesuffix(DOCUMENT).rstrip("/")] = json.loads(data.to_bytes())
        else:
            writer.write_file(key, data.to_bytes())
    writer.sync()
    return documents


def write_metadata(lease: Lease, path: Path, ours: Documents, every: Documents) -> None:
    """Write popdesign's documents and their spare. `every` has the user's additions too."""
    writer = ChunkWriter(lease, path, {})
    writer.write_file(metadata.SPARE, checksums.checked_line(ours))
    for name in ours:
        document = consolidated(every) if name == ROOT else every[name]
        writer.write_file(Path(name, DOCUMENT).as_posix(), json.dumps(document, indent=2).encode())
    writer.sync()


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
    sums = {"generation": checksums.new_generation(), "coordinates_crc32": crc32}
    create(Variable(CHECKSUMS, ""), np.uint32(0), sums)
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
    return checksums.coordinate_checksum(labels)


def _cf_attributes(variable: Variable) -> Mapping[str, object]:
    """Describe a variable as the Climate and Forecast conventions do, which xarray follows."""
    attributes: dict[str, object] = {"long_name": variable.long_name}
    if flags := variable.flags:
        attributes |= {"flag_values": list(range(len(flags))), "flag_meanings": " ".join(flags)}
    if masks := variable.masks:
        bits = [1 << place for place in range(len(masks))]
        attributes |= {"flag_masks": bits, "flag_meanings": " ".join(masks)}
    return attributes
