"""Whether a sweep is the one that made a store. As a rule, the store's settings tell.

Formats 1 to 3 know a model file by its text alone, and lose their settings if their attributes are
emptied. So some of the results are computed again, before the sweep's settings become the store's.
"""

from collections.abc import Iterator, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from popdesign.engine.design.drops.brackets import bracket_width
from popdesign.engine.errors import InputError
from popdesign.pipeline.signals import check_signals
from popdesign.pipeline.store.arrays.reader import Reader
from popdesign.pipeline.store.journal import Journal, TrialTable, revision_of
from popdesign.pipeline.store.layout import SECONDS, Layout, Status
from popdesign.sweeps.grid import columns_of, merged, to_cells
from popdesign.sweeps.kinds.base import MODEL_FILE_SETTINGS, Cell, Search, describe
from popdesign.sweeps.kinds.replicated import COUNT, SET_UP, Replicated, Trial
from popdesign.sweeps.revisions import REVISION
from popdesign.sweeps.sweep import Sweep

_ANOTHER = "start another store: give the sweep another name, or use another --out."
_CELLS = 8  # one could hide a change, as when its rate is 0, and all take too long
_SECONDS = 10.0  # no more cells are taken once they cost so much
_LEVEL = "coverage_predicted"  # a study's `level`, which no trial finds
# What the releases agree on, and how closely. A flat optimum leaves its times less certain.
_TOLERANCES = {"value": 1e-4, "efficiency_compared": 1e-3, "matrix": 1e-2}
_TOLERANCES |= dict.fromkeys(["count_mean", "counts", "transition", "width", _LEVEL], 1e-9)


class _Check(NamedTuple):
    cell: Cell
    task: Any
    expected: Mapping[str, Any]


def joint_layout(old: Reader, path: Path, sweep: Sweep) -> Layout:
    """The layout that holds both the store's cells and the sweep's, if their settings agree."""
    attributes, kind = old.attributes, sweep.kind
    stored = {"kind": attributes["kind"], "the list of axes": list(old.axes)}
    wanted = {"kind": kind.name, "the list of axes": list(sweep.grid.axes)}
    if stored["kind"] == wanted["kind"] and attributes["settings"]:
        settings = type(kind).model_validate_json(attributes["settings"]).with_imports_of(kind)
        if settings.has_model_of(kind):  # Earlier releases stored names as they were typed.
            settings = settings.with_model_file(kind.model_file).normalised()
        settings, kind = settings.joined(kind), kind.joined(settings)
        if settings.varied.keys() == kind.varied.keys():  # or else the axes differ
            stored, wanted = settings.model_dump() | stored, kind.model_dump() | wanted
    if change := _changed_setting(stored, wanted):
        raise InputError(f"{path} was computed with {change}. Change it back, or {_ANOTHER}")
    return Layout(kind, merged(old.axes, sweep.grid.axes))


def _changed_setting(
    stored: dict[str, Any], wanted: dict[str, Any], within: str = ""
) -> str | None:
    for name, old in stored.items():
        if (new := wanted[name]) == old:
            continue
        if name in MODEL_FILE_SETTINGS and not within:
            return MODEL_FILE_SETTINGS[name]
        if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
            return _changed_setting(old, new, f"{within}{'grid' if name == 'varied' else name}.")
        return f"{within}{name} = {old}, but the sweep now has {new}"
    return None


def check_results(old: Reader, layout: Layout, is_recompute: bool) -> None:
    """Refuse unless the store records the layout's settings, or they give its results again."""
    if old.kind and not (old.kind.model_source and old.kind.model_rates is None):
        return
    cause = "The model, or something that it imports or reads, has changed. Change it back"
    if not old.kind:
        cause = "Give the sweep the settings that it had"
    advice = f"{cause}, or {_ANOTHER}"
    if lacking := _lacking(old, layout):
        raise InputError(f"{old.path} holds {lacking}, which the sweep does not give. {advice}")
    checks, has_outdated = _checks_of_cells(old, layout)
    checks += islice(_checks_of_records(old, layout), 0 if checks else _CELLS)
    if has_outdated and not (checks or is_recompute):
        raise InputError(
            f"{old.path} does not fully record how it was computed, and its cells are outdated, "
            "so the sweep cannot be checked against them. Run it with --recompute outdated."
        )
    for check in checks:
        if difference := _difference(layout, check):
            raise InputError(f"in {old.path}, {describe(check.cell)} {difference}. {advice}")
        check_signals()


def _lacking(old: Reader, layout: Layout) -> str | None:
    """Name a variable or a label of the store for which the layout has no place."""
    if names := set(old.attributes["variables"]) - {v.name for v in layout.variables}:
        return f"the variable {min(names)}"
    for name, known in layout.kind.varied.items():
        if labels := set(old.axes[name].tolist()) - known.keys():
            return f"the {name} {min(labels)!r}"
    wanted = layout.labels
    for name in sorted(old.inner_labels.keys() & wanted.keys()):
        if (held := old.inner_labels[name].tolist()) != wanted[name][: len(held)].tolist():
            return f"{name} = {held!s:.80}"
    return None


def _checks_of_cells(old: Reader, layout: Layout) -> tuple[list[_Check], bool]:
    """Some quick cells from all over the store, and whether any other cell is outdated."""
    found, has_outdated = list[tuple[float, Cell, list[_Check]]](), False
    for region, _ in old.partitions:
        contents = old.read(region)
        outdated = contents.outdated(layout.kind)
        has_outdated |= bool(outdated.any())
        cells = np.flatnonzero((contents.status == Status.DONE) & ~outdated)
        for _, rows in layout.kind.grouped(columns_of(contents.axes, cells)):
            own = np.random.default_rng(0).permutation(cells[rows])[:_CELLS]
            shared, stretches = layout.kind.shared(columns_of(contents.axes, own))
            for at, cell, stretch in zip(own, to_cells(shared), stretches, strict=True):
                index = np.unravel_index(at, contents.status.shape)
                held = {
                    v.name: contents.values[v.name][index] / stretch**v.time_power
                    for v in layout.variables
                    if v.name in contents.values
                }
                found.append((float(held[SECONDS.name]), cell, list(_checks(layout, cell, held))))
    chosen, labels, spent = list[list[_Check]](), set[str](), 0.0
    for seconds, cell, checks in sorted(found, key=lambda one: one[0]):
        new = {f"{name}={cell[name]}" for name in layout.kind.varied} - labels
        if checks and (new or not chosen or (len(chosen) < _CELLS and spent + seconds < _SECONDS)):
            chosen.append(checks)
            labels, spent = labels | new, spent + seconds
    return list(chain(*chosen)), has_outdated


def _checks(layout: Layout, cell: Cell, held: Mapping[str, Any]) -> Iterator[_Check]:
    """A cell itself, or else the first of its probes or trials."""
    if isinstance(kind := layout.kind, Replicated):
        table = TrialTable(layout)
        table.values = {name: held[name] for name in table.values if name in held}
        for arm in np.array(table.arms)[np.flatnonzero(held[COUNT])].tolist():
            set_up = table.findings(arm, SET_UP)
            yield _Check(cell, Trial(cell, arm, SET_UP, {}), set_up | {_LEVEL: held[_LEVEL]})
            yield _Check(cell, Trial(cell, arm, 1, set_up), table.findings(arm, 1))
    elif not isinstance(kind, Search):
        yield _Check(cell, cell, held)
    elif np.isfinite(p := float(held["drop_low"][0])):
        expected = {"value": held["value_low"][0], "width": held["drop_high"][0] - p}
        yield _Check(cell, {**cell, kind.probed: p}, expected)


def _checks_of_records(old: Reader, layout: Layout) -> Iterator[_Check]:
    """The probes and the set-ups of unfinished cells."""
    if isinstance(kind := layout.kind, Search):
        for r in Journal(old.path, "probes"):
            if revision_of(kind, r) == REVISION:
                yield _Check(r["cell"], {**r["cell"], kind.probed: r["probe"]}, r["findings"])
    for r in Journal(old.path, "trials") if isinstance(kind, Replicated) else ():
        if r["number"] == SET_UP and revision_of(kind, r) == REVISION:
            yield _Check(r["cell"], Trial(r["cell"], r["arm"], SET_UP, {}), r["findings"])


def _difference(layout: Layout, check: _Check) -> str | None:
    kind = layout.kind.at(check.cell)
    try:
        found = kind.compute(check.task) | {_LEVEL: getattr(kind, "level", np.nan)}
        found["width"] = bracket_width(getattr(kind, "width", 1.0))
    except InputError as error:
        return f"has results, but the sweep now refuses it ({error})"
    for name in (name for name in _TOLERANCES if name in found and name in check.expected):
        new = np.asarray(found[name], float)
        old = np.asarray(check.expected[name], float)[tuple(map(slice, new.shape))]
        tolerance = _TOLERANCES[name] + 10 * getattr(kind, "rtol", 0)
        # Entries of a matrix that cancel have no digits of their own.
        floor = tolerance * np.abs(old[np.isfinite(old)]).max(initial=0) * (name == "matrix")
        if old.shape != new.shape:
            return f"has {name} of another shape than the sweep now gives"
        if not (agrees := np.isclose(new, old, tolerance, floor, equal_nan=True)).all():
            return (
                f"has {name} {old[~agrees][0]:.6g}, but the sweep now gives {new[~agrees][0]:.6g}"
            )
    return None
