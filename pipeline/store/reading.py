"""Reading results, also while a sweep is still writing them."""

import os
from pathlib import Path

import xarray as xr

from engine import InputError
from pipeline.store.contents import DAMAGE, read_checked
from pipeline.store.layout import Status
from pipeline.store.state import find_stores


def open_results(store: str | os.PathLike[str]) -> xr.Dataset:
    """A sweep's results, loaded into memory. What is not computed is NaN.

    Args:
        store: The path of a store, such as 'results/quickstart.zarr'.

    Raises:
        InputError: If it is no store, or is damaged.
    """
    path, *others = find_stores(Path(store))
    if others:
        raise InputError(f"{store} holds {1 + len(others)} stores. Give one, such as {path}.")
    try:
        dataset: xr.Dataset = xr.open_zarr(path, chunks=None, decode_timedelta=False)
        # A cell that is done now had its values written before.
        done = dataset["status"].load().values == Status.DONE
        whole = not any(read_checked(path, name, 1).lost.any() for name in dataset.attrs["axes"])
        for name in dataset.attrs["variables"]:
            values, lost, _ = read_checked(path, name, done.ndim)
            dataset[name].data, whole = values, whole and not (lost & done).any()
        dataset.load()
    except DAMAGE:
        whole = False
    if not whole:
        raise InputError(
            f"{path} has a damaged or missing chunk. Run its sweep again to repair it."
        )
    return dataset
