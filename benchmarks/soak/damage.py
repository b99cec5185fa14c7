"""Damaging one file of a store, and knowing which cells that may cost."""

import itertools
import random
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from benchmarks.soak.checks import Cell, cell_of
from popdesign import InputError
from popdesign.pipeline.store.arrays.documents import DOCUMENT
from popdesign.pipeline.store.arrays.metadata import CHECKSUMS, SPARE, Metadata, read_generation
from popdesign.pipeline.store.arrays.reader import read_axes
from popdesign.pipeline.store.layout import JOURNAL
from popdesign.sweeps.kinds.base import Axes

_BREAKS = ("emptied", "deleted", "truncated", "bit-flipped")
WAYS = (*_BREAKS, "misplaced", "outdated")


class Damage(NamedTuple):
    """The chunk's file, relative to the store, and the cells that it covers."""

    key: str
    cells: set[Cell]


class Damager:
    """Keeps the chunks of earlier generations, to put them back later."""

    def __init__(self, store: Path, rng: random.Random) -> None:
        self._store, self._chance = store, rng
        self._generations: dict[str | None, dict[str, bytes]] = {}
        self._damaged: set[tuple[str | None, str]] = set()

    def remember(self) -> None:
        """Copy the sound chunks. A driver may be swapping the store meanwhile."""
        with suppress(FileNotFoundError, InputError):
            generation = (metadata := Metadata(self._store)).generation
            found = (file for name in metadata.ours for file in (self._store / name).glob("c/**/*"))
            files = (file for file in sorted(found) if file.is_file() and file.name.isdigit())
            chunks = {file.relative_to(self._store).as_posix(): file.read_bytes() for file in files}
            if generation and generation == read_generation(self._store):
                self._generations[generation] = {
                    key: data
                    for key, data in chunks.items()
                    if (generation, key) not in self._damaged
                }

    def damage(self, way: str) -> Damage | None:
        """Damage one chunk while no driver runs. None if none can be changed in this way."""
        self.remember()
        if not (generation := read_generation(self._store)):
            return None
        chunks, (axes, bad_copies) = self._generations[generation], read_axes(Metadata(self._store))
        # Nothing can mend an axis that has lost both copies.
        last_copies = {f"{JOURNAL}/{n}" if n in axes else Path(n).name for n in bad_copies}
        groups: dict[str, list[str]] = {}
        for key in chunks:
            if (array := _array(key)) not in last_copies:
                groups.setdefault(self._group(array, axes), []).append(key)
        for group in self._shuffled([*groups, *["variable"] * ("variable" in groups)]):
            for key in self._shuffled(groups[group]):
                if (data := self._spoiled(way, key, generation)) != chunks[key]:
                    self._put(key, data)
                    self._damaged.add((generation, key))
                    return Damage(key, self._cells(key, axes))
        return None

    def damage_metadata(self) -> str | None:
        """Damage one file of metadata, unless another awaits repair. Returns its key."""
        if not self._store.exists() or not (metadata := Metadata(self._store)).is_sound:
            return None
        any_node = self._chance.choice(sorted(metadata.ours))
        key = self._chance.choice([DOCUMENT, SPARE, Path(any_node, DOCUMENT).as_posix()])
        data = self._broken(self._chance.choice(_BREAKS), (self._store / key).read_bytes())
        self._put(key, data)
        return key

    def _put(self, key: str, data: bytes | None) -> None:
        if data is None:
            (self._store / key).unlink()
        else:
            (self._store / key).write_bytes(data)

    def _broken(self, way: str, data: bytes) -> bytes | None:
        if way in ("deleted", "emptied"):
            return None if way == "deleted" else b""
        if way == "truncated":
            return data[: self._chance.randrange(1, len(data))]
        flipped = int.from_bytes(data) ^ 1 << self._chance.randrange(8 * len(data))
        return flipped.to_bytes(len(data))

    def _spoiled(self, way: str, key: str, generation: str) -> bytes | None:
        chunks, rng = self._generations[generation], self._chance
        data = chunks[key]
        if way in _BREAKS:
            return self._broken(way, data)
        if way == "outdated":
            others = [old[key] for old in self._generations.values() if key in old]
        elif key == "lam/c/0":  # a run would rightly refuse to relabel the user's variables
            others = []
        elif _is_coordinate(key):
            others = [other for k, other in chunks.items() if _is_coordinate(k)]
        else:
            others = [other for k, other in chunks.items() if _array(k) == _array(key)]
        return rng.choice([other for other in others if other != data] or [data])

    def _group(self, array: str, axes: Axes) -> str:
        """Arrays are chosen by their role, or the many variables would take nearly every hit."""
        if array in ("status", CHECKSUMS):
            return array
        if Path(array).name in axes:
            return "axis"
        return "labels" if self._metadata(array)["dimension_names"] == [array] else "variable"

    def _cells(self, key: str, axes: Axes) -> set[Cell]:
        if _is_coordinate(key):
            return set()
        sizes = self._metadata(_array(key))["chunk_grid"]["configuration"]["chunk_shape"]
        index = map(int, key.partition("/c/")[2].split("/"))
        where = tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, sizes, strict=False))
        parts = (values[part] for values, part in zip(axes.values(), where, strict=False))
        return {cell_of(dict(zip(axes, row, strict=True))) for row in itertools.product(*parts)}

    def _metadata(self, array: str) -> dict:
        return Metadata(self._store).ours[array]

    def _shuffled(self, items: list[str]) -> list[str]:
        return self._chance.sample(items, len(items))


def _array(key: str) -> str:
    return key.partition("/c/")[0]


def _is_coordinate(key: str) -> bool:
    """Every other array has several dimensions."""
    return key.endswith("/c/0")
