"""Reading results, also while a sweep is still writing them."""

import os
from pathlib import Path

import xarray as xr

from engine import InputError
from pipeline.errors import RunError
from pipeline.store.arrays.metadata import DAMAGE, in_one_generation
from pipeline.store.arrays.reader import read_contents
from pipeline.store.state import find_stores


def open_results(store: str | os.PathLike[str]) -> xr.Dataset:
    """Load the results of a sweep from its store, with every cell checked against its checksum.

    The store may be unfinished, and a run may be writing to it. Cells that are not done are NaN.

    Args:
        store: The path of a store, such as `results/quickstart.zarr`, or of a folder that holds
            just one.

    Returns:
        An `xarray.Dataset` in memory, with one dimension for each axis of the grid. Its variable
        `status` is 0 for a pending cell, 1 for a done one, 2 for a failed one and 3 for one
        outside the grid. Its attribute `sweep_file` is the text of the sweep file.

    Raises:
        InputError: If the path is not a store, or the store is damaged.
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
    # xarray's idxmin and idxmax fail on the strings of variable width that zarr gives.
    labels = {name: coord for name, coord in dataset.coords.items() if coord.dtype.kind == "T"}
    fixed = {name: coord.copy(data=coord.values.tolist()) for name, coord in labels.items()}
    return dataset.assign_coords(fixed).load()


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path} has a damaged or missing chunk, or one of another store. Run its sweep again to "
        "repair it."
    )
