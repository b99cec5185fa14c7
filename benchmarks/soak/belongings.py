"""What the soak adds to a store as its user would, and whether all that is still there."""

import json
import stat
from pathlib import Path

import numpy as np
import xarray as xr
import zarr

from popdesign.pipeline.store.arrays.documents import DOCUMENT
from popdesign.pipeline.store.arrays.metadata import Metadata
from popdesign.pipeline.store.arrays.reader import read_axes

_FOLDERS = (".", "notes", "journal", "status/c")
_ANNOTATED = (".", "status", "lam")
_MODES = (0o700, 0o750, 0o2770)


class Belongings:
    """Variables, attributes, files and permissions. Each `add_` method takes any whole number."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self.variables: dict[str, list[float]] = {}  # with the rates at which each has a value
        self._attributes: dict[str, int] = {}  # by the array or group
        self._files: list[Path] = []
        self._mode: int | None = None

    def add_variable(self, number: int) -> None:
        """Append with xarray, which empties the store's attributes."""
        rates, name = read_axes(Metadata(self._store))[0]["lam"], f"mine_{number}"
        xr.Dataset({name: ("lam", 10 * rates)}).to_zarr(self._store, mode="a")
        self.variables[name] = rates.tolist()
        self.forget(".")

    def add_attribute(self, number: int) -> None:
        """Edit the metadata of the store or of one of its arrays."""
        node = _ANNOTATED[number % len(_ANNOTATED)]
        document = json.loads((file := self._store / node / DOCUMENT).read_bytes())
        document["attributes"]["mine"] = self._attributes[node] = number
        file.write_text(json.dumps(document))

    def add_file(self, number: int) -> None:
        """Put a file in the store, with a name like that of a leftover."""
        file = Path(_FOLDERS[number % len(_FOLDERS)], f"{number}.partial")
        (self._store / file).parent.mkdir(exist_ok=True)
        (self._store / file).write_text(file.name)
        self._files.append(file)

    def add_permissions(self, number: int) -> None:
        """Change the mode of the store's folder."""
        self._mode = _MODES[number % len(_MODES)]
        self._store.chmod(self._mode)

    def forget(self, node: str) -> None:
        """The soak itself has overwritten the attributes of this array or group."""
        self._attributes.pop(node, None)

    def missing(self, place: Path) -> str | None:
        """Name something that the store, now at this place, has lost."""
        if self._mode not in (None, stat.S_IMODE(place.stat().st_mode)):
            return f"the mode {self._mode:o}"
        for file in self._files:
            if not (place / file).is_file() or (place / file).read_text() != file.name:
                return f"the file {file}"
        for node, number in self._attributes.items():
            if Metadata(place).found(node)["attributes"].get("mine") != number:
                return f"an attribute of {node}"
        for name, rates in self.variables.items():
            axis = read_axes(Metadata(place))[0]["lam"]
            expected = np.where(np.isin(axis, rates), 10 * axis, np.nan)
            found = zarr.open_array(place / name, mode="r")[:] if (place / name).exists() else []
            if not np.array_equal(found, expected, equal_nan=True):
                return f"the variable {name}"
        return None
