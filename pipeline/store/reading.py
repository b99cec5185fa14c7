"""Reading results, at once or on demand, also while a sweep is still writing them."""

import json
import logging
import math
import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing
from zarr.core.buffer import Buffer, default_buffer_prototype
from zarr.storage import LocalStore

from popdesign.engine.errors import InputError
from popdesign.pipeline.errors import RunError
from popdesign.pipeline.store.arrays import documents, metadata
from popdesign.pipeline.store.arrays.contents import Contents
from popdesign.pipeline.store.arrays.documents import DOCUMENT, ROOT
from popdesign.pipeline.store.arrays.metadata import DAMAGE, Metadata
from popdesign.pipeline.store.arrays.reader import Reader, damage_error
from popdesign.pipeline.store.layout import Layout, Status, cell_shape, dimension_of, new_names
from popdesign.pipeline.store.partitions import Region, chunks_in, relative, shape_of, whole
from popdesign.pipeline.store.state import find_stores
from popdesign.pipeline.wording import size

logger = logging.getLogger(__name__)

_MEMORY_SHARE = 0.6  # reading needs room beside the numbers themselves


def open_results(store: str | os.PathLike[str], *, chunks: Any = None) -> xr.Dataset:
    """Load the results of a sweep from its store, with every cell checked against its checksum.

    The store may be unfinished, and a run may be writing to it. Cells that are not done are NaN.

    Args:
        store: The path of a store, such as `results/quickstart.zarr`, or of a folder that holds
            just one.
        chunks: Give `{}` to open the store lazily, in Dask arrays, or any other `chunks` of
            `xarray.open_dataset`. Cells are then read and checked only when they are needed.

    Returns:
        An `xarray.Dataset`, with one dimension for each axis of the grid. Its variable `status`
        is 0 for a pending cell, 1 for a done one, 2 for a failed one and 3 for one
        outside the grid. Its attribute `sweep_file` is the text of the sweep file.

    Raises:
        InputError: If the path is not a store, or the store is damaged, or it would not fit in
            memory.
        RunError: If the disk fails.

    Examples:
        >>> import popdesign
        >>> sweep = {"kind": "fisher", "schedule": [1], "grid": {"lam": [1, 2]}}
        >>> _ = popdesign.run_sweep(sweep, name="rates", progress=False)
        >>> results = popdesign.open_results("results/rates.zarr")
        >>> results.status.values.ravel().tolist()
        [1, 1]
        >>> round(results.value.sel(lam=2).item(), 3)
        1.157
        >>> lazy = popdesign.open_results("results/rates.zarr", chunks={})
        >>> round(lazy.value.min().compute().item(), 3)
        1.157
    """
    path, *others = find_stores(Path(store))
    if others:
        raise InputError(f"{store} holds {1 + len(others)} stores. Give one, such as {path}.")
    if note := metadata.lost_settings(path):
        logger.warning(note)
    read = _load if chunks is None else partial(_lazy, chunks=chunks)
    try:
        return metadata.in_one_generation(path, read)
    except DAMAGE as error:
        raise (error if isinstance(error, InputError | RunError) else damage_error(path)) from None


def with_derived(dataset: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Add in memory the variables that follow from those of an earlier release's store."""
    lacking = [v for v in layout.variables if v.is_derived and v.name not in dataset]
    if not lacking:
        return dataset
    values = {name: dataset[name].values for name in dataset.attrs["variables"]}
    values |= {v.name: np.full(layout.shape + cell_shape(v), np.nan) for v in lacking}
    Contents(layout.axes, dataset["status"].values, values).derive(layout.kind)
    for name, long_name, inner, *_ in lacking:
        labels = {d.name: as_labels(d.labels) for d in inner}
        # A variable of the user's may have the dimension already.
        dataset = dataset.reindex({d: x for d, x in labels.items() if d in dataset.coords})
        dataset = dataset.assign_coords(labels)
        dimensions = [*layout.dimensions, *labels]
        dataset[name] = xr.Variable(dimensions, values[name], {"long_name": long_name})
    return dataset


def _load(path: Path) -> xr.Dataset:
    reader = Reader(path)
    needed = 8 * reader.cell_numbers * math.prod(reader.shape)
    if needed > _MEMORY_SHARE * (memory := psutil.virtual_memory().total):
        raise InputError(
            f"{path} holds {size(needed)} of numbers, and this machine has {size(memory)} of "
            "memory. Open it lazily, with chunks={}."
        )
    dataset, contents = skeleton(reader), reader.read_undamaged(whole(reader.shape))
    for name, values in contents.arrays.items():
        dataset[name].data = values
    return dataset.load()


def _lazy(path: Path, chunks: Any) -> xr.Dataset:
    try:
        return xr.open_dataset(path, engine=CheckedBackend, chunks=chunks)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"chunks is {chunks!r}, which xarray refuses ({error}). Give {{}} for the usual ones."
        ) from None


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
            chunks = dict(zip(variable.dims, sizes + array.shape[len(sizes) :], strict=True))
            data = indexing.LazilyIndexedArray(_CheckedArray(source, name))
            dataset[name] = xr.Variable(
                variable.dims, data, variable.attrs, {"preferred_chunks": chunks}
            )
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
            if metadata.read_generation(path) != self.reader.generation:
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
            values[relative(part, region)] = self._source.read(part).arrays[self._name]
        steps = (0 if isinstance(k, int) else slice(None, None, k.step) for k in wanted)
        return np.asarray(values[*steps, *key[rank:]])


class _MendedStore(LocalStore):
    """A store with the metadata that popdesign wrote, and with what the user has added to it."""

    def __init__(self, stored: Metadata) -> None:
        super().__init__(stored.path.absolute(), read_only=True)
        every = {name: stored.annotated(name, ours) for name, ours in stored.ours.items()}
        every |= stored.theirs
        shown = {name: every[name] for name in (ROOT, *documents.compatible_arrays(every))}
        self._document = json.dumps(documents.consolidated(shown)).encode()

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
