"""What must hold of a store at every moment, and at the end."""

import time
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from benchmarks.soak.belongings import Belongings
from benchmarks.soak.sweeps import Stage, load
from popdesign import InputError
from popdesign.engine.arrays import Floats
from popdesign.pipeline.store.arrays.contents import Contents
from popdesign.pipeline.store.arrays.metadata import lost_settings, read_generation
from popdesign.pipeline.store.arrays.reader import Reader
from popdesign.pipeline.store.journal import Journal
from popdesign.pipeline.store.layout import Status
from popdesign.pipeline.store.leases.swap import set_aside
from popdesign.pipeline.store.partitions import whole

Cell = tuple[tuple[str, float], ...]
# A probe (cell, p) or a trial (cell, design, number).
Step = tuple[Any, ...]
_READ_ATTEMPTS = 20


class ViolationError(Exception):
    """popdesign has broken a promise."""


class _Saved(NamedTuple):
    seconds: float
    replicates: int


class _View(NamedTuple):
    generation: str | None
    steps: set[Step]
    contents: Contents
    missing: str | None  # of the user's belongings


def cell_of(values: Mapping[str, float]) -> Cell:
    """A cell by its values, which stay as the grid grows."""
    return tuple(sorted((name, float(value)) for name, value in values.items()))


class Checker:
    """Remembers what a store has held. `clean` has the clean runs, by number of replicates."""

    def __init__(self, store: Path, clean: Mapping[int, xr.Dataset]) -> None:
        self._store, self._clean = store, clean
        self._numbers = {
            replicates: {name: array.values for name, array in dataset.data_vars.items()}
            for replicates, dataset in clean.items()
        }
        self._saved: dict[Cell, _Saved] = {}
        self._steps: dict[Step, int] = {}  # with how many drivers had started when it was seen
        self._harmed: set[Cell] = set()
        self._generation: str | None = None
        self._to_replace: set[Cell] = set()
        # Damaged cells that live on in their earlier copies, which the driver may yet remove.
        self._in_copies: set[Cell] = set()
        self.belongings = Belongings(store)
        self.expects_recompute = False  # whether the next generation may begin a recomputation
        self.compared = self.cells = self.replicates = 0

    @property
    def has_results(self) -> bool:
        """Whether any cell has been seen done, and not lost to damage since."""
        return bool(self._saved)

    def check(self, drivers: int = 0, damaged: Collection[Cell] = ()) -> None:
        """Check the store, even while a driver writes. Only cells just `damaged` may be lost."""
        if (view := self._read()) is None:
            return
        if view.missing:
            raise ViolationError(f"something of the user's was lost: {view.missing}")
        begins = self.expects_recompute and view.generation != self._generation
        if view.generation != self._generation:
            self._generation, self._harmed, self.expects_recompute = view.generation, set(), False
            self._in_copies = set()
        axes, status, values = view.contents.axes, view.contents.status, view.contents.values
        self.cells = status.size
        self.replicates = values["outcome"].shape[-1] if "replicates" in values else 0
        done, kept, is_kept = {}, set(), view.contents.kept
        for index in map(tuple, np.argwhere(status == Status.DONE)):
            cell = cell_of({name: axes[name][i] for name, i in zip(axes, index, strict=True)})
            done[cell] = self._compare(cell, {name: a[index] for name, a in values.items()})
            kept |= {cell} if is_kept[index] else set()
        damaged = {*damaged, *(self._in_copies - done.keys())}
        self._in_copies = (self._in_copies & done.keys()) | (kept & damaged)
        self._harmed |= damaged
        self._check_cells(done, damaged, self._saved.keys() if begins else self._to_replace)
        if begins:
            self._to_replace, self._steps = kept, {}
        self._to_replace |= kept & damaged  # it may have gone back to its old values
        self._check_steps(view.steps, {c: one for c, one in done.items() if c not in kept}, drivers)

    def check_calls(self, driver: int, calls: Iterable[list[Any]]) -> None:
        """Driver number 0, 1, ... must not repeat a step that was saved before it started."""
        for cell, *rest in calls:
            if self.expects_recompute:
                continue
            if self._steps.get(step := (cell_of(cell), *rest), driver + 1) <= driver:
                raise ViolationError(f"a saved step was computed again: {_describe(*step)}")

    def check_end(self, stage: Stage) -> None:
        """The store is complete, plain xarray finds the clean run in it, and it stands alone."""
        self.check()
        if others := [p.name for p in self._store.parent.iterdir() if p != self._store]:
            raise ViolationError(f"left beside the store: {others}")
        if self._to_replace:
            raise ViolationError(f"a recomputation left out {_describe(min(self._to_replace))}")
        try:
            found = load(self._store).drop_vars(self.belongings.variables)
        except Exception as error:
            raise ViolationError(f"xarray cannot read the finished store: {error!r}") from None
        clean = self._clean[stage.replicates].sel(stage.grid)
        most = max(stage.n)
        unpadded = {"visit": slice(most), "drop_number": slice(most - 1)}
        clean = clean.isel(unpadded, missing_dims="ignore").drop_vars("seconds")
        try:
            xr.testing.assert_equal(found.drop_vars("seconds"), clean)
        except AssertionError as error:
            raise ViolationError(f"the finished store is not the clean run's: {error}") from None
        if len(self._saved) != found.status.size:
            raise ViolationError("popdesign does not accept every cell of the finished store")
        self.compared += found.status.size

    def _read(self) -> _View | None:
        """Read the store at a moment when it does not move. None before there is a store."""
        for _ in range(_READ_ATTEMPTS):
            place = self._store if self._store.exists() else set_aside(self._store)
            if not place and not self._generation:
                return None
            problem = "it is gone"
            if place and (stamp := _stamp(place)):
                try:
                    # Journals first: they are cleared only after their cells are done.
                    generation, steps, reader = read_generation(place), _steps(place), Reader(place)
                    if note := lost_settings(place):
                        raise InputError(note)
                    contents = reader.read(whole(reader.shape))
                    view = _View(generation, steps, contents, self.belongings.missing(place))
                    if _stamp(place) == stamp:
                        return view
                    problem = "it keeps moving"
                except (InputError, OSError, ValueError, IndexError, RuntimeError) as error:
                    problem = repr(error)
                    if _stamp(place) == stamp:
                        break
            time.sleep(0.05)
        raise ViolationError(f"the store cannot be read: {problem}")

    def _compare(self, cell: Cell, found: dict[str, Floats]) -> _Saved:
        replicates = int(np.nan_to_num(found.get("replicates", 0)).max())
        if replicates not in self._clean:
            raise ViolationError(f"a wrong value: {_describe(cell)} has {replicates} replicates")
        dataset, numbers = self._clean[replicates], self._numbers[replicates]
        index = tuple(dataset.indexes[a].get_loc(dict(cell)[a]) for a in dataset.status.dims)
        for name in sorted(numbers.keys() - {"status", "seconds"}):
            if not _equal_but_for_padding(found[name], numbers[name][index]):
                raise ViolationError(
                    f"a wrong value: {_describe(cell)} is done, with {name} = "
                    f"{found[name].tolist()}, not {numbers[name][index].tolist()}"
                )
        self.compared += 1
        return _Saved(float(found["seconds"]), replicates)

    def _check_cells(
        self, done: dict[Cell, _Saved], damaged: Collection[Cell], replaceable: Collection[Cell]
    ) -> None:
        for cell, before in list(self._saved.items()):
            if (now := done.get(cell)) == before:
                continue
            if now is None and cell not in damaged:
                raise ViolationError(f"a saved cell was lost: {_describe(cell)}")
            if cell not in damaged and now.replicates < before.replicates + (
                cell not in replaceable
            ):
                raise ViolationError(
                    f"a saved cell was computed again: {_describe(cell)} had {before}, now {now}"
                )
            del self._saved[cell]
            self._to_replace.discard(cell)
        self._saved |= done

    def _check_steps(self, journalled: set[Step], done: dict[Cell, _Saved], drivers: int) -> None:
        # A driver that knows nothing of the damage clears the journal of a cell it thinks saved.
        self._harmed -= done.keys()
        self._steps = {step: n for step, n in self._steps.items() if step[0] not in self._harmed}
        held = journalled | {
            (cell, design, number)
            for cell, (_, replicates) in done.items()
            if replicates
            for design in self._clean[replicates].indexes["design"]
            for number in range(replicates + 1)
        }
        for step in self._steps.keys() - held:
            if self.replicates or step[0] not in done:
                raise ViolationError(f"a saved step was lost: {_describe(*step)}")
        self._steps = {s: self._steps.get(s, drivers) for s in held if s[0] not in self._harmed}


def _steps(store: Path) -> set[Step]:
    probes = {(cell_of(r["cell"]), r["probe"]) for r in Journal(store, "probes")}
    trials = (record for record in Journal(store, "trials") if record["findings"])
    return probes | {(cell_of(r["cell"]), r["arm"], r["number"]) for r in trials}


def _stamp(folder: Path) -> tuple[int, int] | None:
    """Changes when the folder is renamed, even there and back."""
    try:
        facts = folder.stat()
    except FileNotFoundError:
        return None
    return facts.st_ino, facts.st_ctime_ns


def _equal_but_for_padding(one: Floats, other: Floats) -> bool:
    """Stores with more counts or replicates pad the same numbers with more NaN."""
    if one.shape != other.shape:
        shape = np.maximum(one.shape, other.shape)
        one, other = (
            np.pad(a, [(0, n) for n in shape - a.shape], constant_values=np.nan)
            for a in (one, other)
        )
    return np.array_equal(one, other, equal_nan=True)


def _describe(cell: Cell, *step: object) -> str:
    return ", ".join([*(f"{name}={value:g}" for name, value in cell), *map(str, step)])
