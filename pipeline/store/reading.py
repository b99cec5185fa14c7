"""Reading results, also while a sweep is still writing them."""

import logging
import math
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr

from engine import InputError
from pipeline.errors import RunError
from pipeline.store.arrays.contents import Contents
from pipeline.store.arrays.metadata import DAMAGE, in_one_generation, lost_settings
from pipeline.store.arrays.reader import Reader, damage_error
from pipeline.store.layout import Layout, cell_shape
from pipeline.store.lazy import CheckedBackend, as_labels, skeleton
from pipeline.store.partitions import whole
from pipeline.store.state import find_stores
from pipeline.wording import size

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
        >>> from pathlib import Path
        >>> _ = Path("rates.yaml").write_text("{kind: fisher, schedule: [1], grid: {lam: [1, 2]}}")
        >>> _ = popdesign.run_sweep("rates.yaml", progress=False)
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
    if note := in_one_generation(path, lost_settings):
        logger.warning(note)
    try:
        return in_one_generation(path, _load if chunks is None else partial(_lazy, chunks=chunks))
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
    for name, values in {"status": contents.status, **contents.values}.items():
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
