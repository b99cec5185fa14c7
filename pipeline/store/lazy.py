"""An xarray backend that reads a store on demand, and checks each cell that it reads."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from engine import InputError
from pipeline.store.arrays.contents import Contents
from pipeline.store.arrays.metadata import read_generation
from pipeline.store.arrays.reader import Reader
from pipeline.store.partitions import Region, chunks_in, relative, shape_of


class CheckedBackend(BackendEntrypoint):
    """Opens a store for `xarray.open_dataset`. Its preferred chunks are the partitions."""

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: str | Iterable[str] | None = None
    ) -> xr.Dataset:
        """Read only the coordinates and the attributes."""
        path = Path(os.path.abspath(filename_or_obj))
        generation, reader = read_generation(path), Reader(path)
        dataset, sizes = skeleton(reader), shape_of(reader.partitions[0].region)
        for name, array in reader.arrays.items():
            variable = dataset[name].variable
            lazy = _CheckedArray(reader, generation, name, sizes)
            chunks = dict(zip(variable.dims, sizes + array.shape[len(sizes) :], strict=True))
            data, encoding = indexing.LazilyIndexedArray(lazy), {"preferred_chunks": chunks}
            dataset[name] = xr.Variable(variable.dims, data, variable.attrs, encoding)
        return dataset


class _CheckedArray(BackendArray):
    def __init__(
        self, reader: Reader, generation: str | None, name: str, sizes: tuple[int, ...]
    ) -> None:
        self.shape, self.dtype = reader.arrays[name].shape, reader.arrays[name].dtype
        self._reader, self._generation, self._name, self._sizes = reader, generation, name, sizes

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> Any:
        """A cell's checksum covers all its variables, so they are read a partition at a time."""
        rank = len(self._sizes)
        wanted = [range(n)[k] for n, k in zip(self.shape[:rank], key, strict=False)]
        ranges = [range(k, k + 1) if isinstance(k, int) else k for k in wanted]
        region = tuple(slice(r[0], r[-1] + 1) if r else slice(0, 0) for r in ranges)
        values = np.empty(shape_of(region) + self.shape[rank:], self.dtype)
        for _, part in chunks_in(region, self._sizes):
            contents = self._checked(part)
            is_status = self._name == "status"
            values[relative(part, region)] = (
                contents.status if is_status else contents.values[self._name]
            )
        steps = (0 if isinstance(k, int) else slice(None, None, k.step) for k in wanted)
        return np.asarray(values[*steps, *key[rank:]])

    def _checked(self, region: Region) -> Contents:
        path = self._reader.path
        try:
            contents = self._reader.read(region)
        finally:
            if read_generation(path) != self._generation:
                raise InputError(f"{path} has been extended, repaired or removed. Open it again.")
        if contents.damaged:
            raise damage_error(path)
        return contents


def skeleton(reader: Reader) -> xr.Dataset:
    """The store as plain xarray opens it, with nothing read or checked but the coordinates."""
    if reader.damaged:
        raise damage_error(reader.path)
    dataset: xr.Dataset = xr.open_zarr(reader.path, chunks=None, decode_timedelta=False)
    # xarray's idxmin and idxmax fail on the strings of variable width that zarr gives.
    labels = {name: coord for name, coord in dataset.coords.items() if coord.dtype.kind == "T"}
    fixed = {name: coord.copy(data=coord.values.tolist()) for name, coord in labels.items()}
    # Zarr's codecs and types mean nothing to netCDF.
    return dataset.assign_coords(fixed).drop_encoding()


def damage_error(path: Path) -> InputError:
    """What to say of a store that fails its checks."""
    return InputError(
        f"{path} has a damaged or missing chunk, or one of another store. Run its sweep again to "
        "repair it."
    )
