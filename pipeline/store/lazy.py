"""An xarray backend that reads a store on demand, and checks each cell that it reads."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing
from zarr.core.buffer import Buffer, default_buffer_prototype
from zarr.storage import LocalStore

from engine import InputError
from pipeline.store.arrays.contents import Contents
from pipeline.store.arrays.documents import DOCUMENT, ROOT, consolidated, fitting
from pipeline.store.arrays.metadata import Metadata, read_generation
from pipeline.store.arrays.reader import Reader, damage_error
from pipeline.store.dimensions import dimension_of, new_names
from pipeline.store.layout import Status
from pipeline.store.partitions import Region, chunks_in, relative, shape_of


class CheckedBackend(BackendEntrypoint):
    """Opens a store for `xarray.open_dataset`. Its preferred chunks are the partitions."""

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: str | Iterable[str] | None = None
    ) -> xr.Dataset:
        """Read only the coordinates and the attributes."""
        source = _Source(Path(os.path.abspath(filename_or_obj)))
        dataset, sizes = skeleton(source.reader), source.sizes
        for name, array in source.reader.arrays.items():
            variable = dataset[name].variable
            lazy = _CheckedArray(source, name)
            chunks = dict(zip(variable.dims, sizes + array.shape[len(sizes) :], strict=True))
            data, encoding = indexing.LazilyIndexedArray(lazy), {"preferred_chunks": chunks}
            dataset[name] = xr.Variable(variable.dims, data, variable.attrs, encoding)
        return dataset


class _Source:
    """One generation of a store. A cell's checksum covers all its variables, so all are read."""

    def __init__(self, path: Path) -> None:
        self.reader = Reader(path)
        self.sizes = shape_of(self.reader.partitions[0].region)
        self._last: tuple[Region, Contents] | None = None

    def read(self, region: Region) -> Contents:
        """A finished region is kept for the next variable."""
        path, last = self.reader.path, self._last
        try:
            contents = last[1] if last and last[0] == region else self.reader.read_undamaged(region)
        finally:
            if read_generation(path) != self.reader.generation:
                raise InputError(f"{path} has been extended, repaired or removed. Open it again.")
        if not np.isin(contents.progress, [Status.PENDING, Status.FAILED]).any():
            self._last = region, contents
        return contents

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_last": None}


class _CheckedArray(BackendArray):
    def __init__(self, source: _Source, name: str) -> None:
        self._source, self._name, array = source, name, source.reader.arrays[name]
        self.shape, self.dtype = array.shape, array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> Any:
        """Read a partition at a time, and keep only this variable."""
        rank = len(self._source.sizes)
        wanted = [range(n)[k] for n, k in zip(self.shape[:rank], key, strict=False)]
        ranges = [range(k, k + 1) if isinstance(k, int) else k for k in wanted]
        region = tuple(slice(r[0], r[-1] + 1) if r else slice(0, 0) for r in ranges)
        values = np.empty(shape_of(region) + self.shape[rank:], self.dtype)
        for _, part in chunks_in(region, self._source.sizes):
            contents = self._source.read(part)
            is_status = self._name == "status"
            values[relative(part, region)] = (
                contents.status if is_status else contents.values[self._name]
            )
        steps = (0 if isinstance(k, int) else slice(None, None, k.step) for k in wanted)
        return np.asarray(values[*steps, *key[rank:]])


class _MendedStore(LocalStore):
    """A store with the metadata that popdesign wrote, and with what the user has added to it."""

    def __init__(self, metadata: Metadata) -> None:
        super().__init__(metadata.path.absolute(), read_only=True)
        documents = {name: metadata.annotated(name, ours) for name, ours in metadata.ours.items()}
        documents |= metadata.theirs
        shown = {name: documents[name] for name in (ROOT, *fitting(documents))}
        self._document = json.dumps(consolidated(shown)).encode()

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Buffer | None:
        if key == DOCUMENT:
            return default_buffer_prototype().buffer.from_bytes(self._document)
        return await super().get(key, prototype, byte_range)


def skeleton(reader: Reader) -> xr.Dataset:
    """The store as xarray opens it, with nothing read or checked but the coordinates."""
    if reader.damaged:
        raise damage_error(reader.path)
    # A number stays one, whatever units the user has given it.
    coder = xr.coders.CFTimedeltaCoder()
    coder.decode_via_units = False
    options: dict[str, Any] = {"consolidated": True, "zarr_format": 3, "decode_timedelta": coder}
    dataset: xr.Dataset = xr.open_zarr(_MendedStore(reader.metadata), chunks=None, **options)
    texts = {name: coord for name, coord in dataset.coords.items() if coord.dtype.kind == "T"}
    dataset = dataset.assign_coords(
        {name: (c.dims, as_labels(c.values.tolist()), c.attrs) for name, c in texts.items()}
    )
    for old, new in new_names(reader.attributes["axes"], reader.attributes["kind"]).items():
        if old in dataset.dims:  # what the user has appended may have the new name already
            theirs = {name: one for name, one in dataset.items() if new in one.dims}
            dataset = dataset.drop_dims(new, errors="ignore").rename({old: new}).assign(theirs)
    dataset.attrs["axes"] = list(map(dimension_of, reader.axes))
    # Zarr's codecs and types mean nothing to netCDF.
    return dataset.drop_encoding()


def as_labels(labels: Any) -> NDArray[Any]:
    """Text as objects. xarray's idxmin fails on zarr's strings, and its `to_zarr` on numpy's."""
    array = np.array(labels)
    return array.astype(object) if array.dtype.kind == "U" else array
