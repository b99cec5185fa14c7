"""Reading results, also while a sweep is still writing them."""

import os
from pathlib import Path

import xarray as xr

from engine import InputError
from pipeline.errors import RunError
from pipeline.store.arrays.contents import DAMAGE, in_one_generation, read_contents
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
        return in_one_generation(path, _load)
    except DAMAGE as error:
        raise (error if isinstance(error, InputError | RunError) else _damaged(path)) from None


def _load(path: Path) -> xr.Dataset:
    contents = read_contents(path)
    if contents.damaged:
        raise _damaged(path)
    dataset: xr.Dataset = xr.open_zarr(path, chunks=None, decode_timedelta=False)
    for name, values in {"status": contents.status, **contents.values}.items():
        dataset[name].data = values
    return dataset.load()


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path} has a damaged or missing chunk, or one of another store. Run its sweep again to "
        "repair it."
    )
