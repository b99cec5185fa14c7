"""Writing to disk, in an order that a kill or a power cut cannot turn into wrong numbers."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from pipeline.store.contents import Contents, chunk_file
from pipeline.store.layout import FORMAT_VERSION, JOURNAL, Chunk, Layout, Status, cell_shape, region
from pipeline.version import VERSION

_CODECS = (ZstdCodec(level=1), Crc32cCodec())


def create(path: Path, layout: Layout, contents: Contents, text: str) -> None:
    """A whole store, at a path where nobody is looking yet."""
    attributes = {
        "format_version": FORMAT_VERSION,
        "popdesign_version": VERSION,
        "sweep_file": text,
        "kind": layout.kind.name,
        "settings": layout.kind.model_dump_json(),
        "axes": list(layout.axes),
        "variables": [variable.name for variable in layout.variables],
    }
    root = zarr.create_group(path, attributes=attributes)
    _create_coordinates(root, layout)
    dimensions = tuple(layout.axes)
    described = _flags("state of the cell", [status.name.lower() for status in Status])
    _create_array(root, "status", dimensions, layout.shape, layout.chunks, np.int8(0), described)
    for variable in layout.variables:
        names, inner = tuple(d.name for d in variable.dimensions), cell_shape(variable)
        shape, chunks = layout.shape + inner, layout.chunks + inner
        described = _flags(variable.long_name, variable.flags)
        _create_array(
            root, variable.name, dimensions + names, shape, chunks, np.float64("nan"), described
        )
    _consolidate(path)
    writer = ChunkWriter(path, layout, contents)
    writer.write(contents.values, layout.chunks_of(np.flatnonzero(contents.status == Status.DONE)))
    writer.write(["status"], layout.chunks_of(np.flatnonzero(contents.status != Status.PENDING)))
    sync(path, path.rglob("*"))


class ChunkWriter:
    """Copies whole chunks from memory to a store."""

    def __init__(self, path: Path, layout: Layout, contents: Contents) -> None:
        self._path, self._sizes = path, layout.chunks
        self._memory: dict[str, Any] = {"status": contents.status, **contents.values}
        # Otherwise a chunk of NaN would look like one that has been deleted.
        with zarr.config.set({"array.write_empty_chunks": True}):
            self._arrays = {name: zarr.open_array(path / name, mode="r+") for name in self._memory}

    def write(self, names: Iterable[str], chunks: set[Chunk]) -> None:
        """Returns once these chunks of these arrays are on the disk itself."""
        files = []
        for name in names:
            array = self._arrays[name]
            for chunk in chunks:
                where = region(chunk, self._sizes)
                array[where] = self._memory[name][where]
                files.append(
                    chunk_file(self._path / name, chunk + (0,) * (array.ndim - len(chunk)))
                )
        sync(self._path, files)


def sync(root: Path, paths: Iterable[Path]) -> None:
    """Flush files, and the folders from `root` down to them, to the disk. Zarr does not."""
    files = set(paths)
    folders = {root / parent for file in files for parent in file.relative_to(root).parents}
    for path in [*files, *(folders | {root})]:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _create_coordinates(root: zarr.Group, layout: Layout) -> None:
    spares = root.create_group(JOURNAL)
    quantities = {axis.quantity.name: axis.quantity for axis in layout.kind.axes()}
    for name, values in layout.axes.items():
        quantity = quantities[name]
        for group in (root, spares):
            labels = values.astype(np.int64) if quantity.whole else values
            _create_coordinate(group, name, quantity.meaning.removeprefix("the "), labels)
    for dimension in {d.name: d for v in layout.variables for d in v.dimensions}.values():
        _create_coordinate(root, dimension.name, dimension.long_name, np.array(dimension.labels))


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


def _consolidate(path: Path) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(path)
