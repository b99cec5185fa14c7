"""What popdesign's own files, its field sheets and simulations, state beside their counts."""

import re

import numpy as np

from pipeline.counts.cells import Cell
from pipeline.counts.entries import Entries
from pipeline.counts.table import Mask, Table

_SIMULATION = re.compile(
    r"(^|,)(series,time( \(\w+\))?,count,size|path,visit,time,size,count)(,|$)"
)
_OPTIONS = re.compile(r"(?:known start|start, not counted|counted earlier); fit with (.*)")


def simulated_columns(table: Table) -> list[int]:
    """The true size and any number of the visit, if these are the counts of a simulation."""
    names = ("size", "visit") if _SIMULATION.search(",".join(table.names)) else ()
    return [table.names.index(name) for name in names if name in table.names]


def known_starts(table: Table, counted: Entries) -> Mask:
    """Which series begin with their true size. The entries are sorted by series and time."""
    first = counted.are_first
    rows, is_known = counted.rows[first], np.zeros(len(counted.names), bool)
    for i in simulated_columns(table)[:1]:
        is_true = (counted.times[first] == 0) & (counted.counts[first] == table.numbers(i)[rows])
        is_known[counted.series[first]] = is_true.all()
    for i in _notes(table):
        is_known[counted.series[first]] = table.where(_states_start, i)[rows]
    return is_known


def fit_options(table: Table) -> str | None:
    """The options of the fit that a field sheet's first note gives."""
    notes = (_OPTIONS.match(str(cell)) for i in _notes(table) for cell in table.cells(i))
    return next((found[1] for found in notes if found), None)


def _notes(table: Table) -> list[int]:
    return [i for i, name in enumerate(table.names) if name.lower() == "note"][:1]


def _states_start(cell: Cell) -> bool:
    return str(cell).lower().startswith("known start")
