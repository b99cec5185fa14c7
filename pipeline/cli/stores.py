"""Commands that take a store: status and report."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from pipeline.cli.output import Json, print_json, print_rows
from pipeline.wording import counted, duration

if TYPE_CHECKING:
    from pipeline.store.state import State

Stores = Annotated[Path, Argument(metavar="STORE_OR_DIR", help="A store, or a folder of stores.")]


def status(store: Stores, as_json: Json = False) -> None:
    """How far a sweep has come, also while it runs."""
    from pipeline.store.state import find_stores, read_state

    states = [read_state(path) for path in find_stores(store)]
    if as_json:
        drivers = [state.driver for state in states if state.driver is not None]
        driver = next((d for d in drivers if d.get("workers")), drivers[0] if drivers else {})
        pace = {key: driver.get(key) for key in ("cells_per_second", "seconds_left")}
        print_json(
            summed(states) | {"driver_alive": bool(drivers), "driver": driver or None} | pace
        )
        return
    for state in states:
        cells = f"{state.cells:,}: {state.done:,} done, {state.failed:,} failed, "
        cells += f"{state.pending:,} pending"
        if state.replicates_saved:
            cells += f"; {counted(state.replicates_saved, 'replicate')} saved for unfinished cells"
        if state.lost:
            cells += f"; {counted(state.lost, 'cell')} lost to a damaged or misplaced chunk"
        print_rows(
            [("store", state.store), ("cells", cells), *_driver_rows(state), *failure_rows(state)]
        )


def report(
    store: Stores,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Folder for the report.  [default: beside the stores]"),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write an HTML page, with PNG and PDF figures and CSV tables beside it."""
    from pipeline.report.page import write_report

    page = write_report(store.expanduser(), out)
    if as_json:
        print_json({"report": str(page)})
    else:
        print_rows([("report", page)])


def summed(states: "list[State]") -> dict[str, Any]:
    """The counts and failures of several stores together."""
    counts = {
        key: sum(getattr(s, key) for s in states)
        for key in ("cells", "done", "failed", "pending", "replicates_saved", "lost")
    }
    failures = [failure | {"store": s.store} for s in states for failure in s.failures]
    return counts | {"stores": [s.store for s in states], "failures": failures}


def failure_rows(state: "State", most: int | None = None) -> list[tuple[str, str]]:
    """Each failure's parameters and message."""
    from sweeps.kinds.base import describe

    rows = [("failed", f"{describe(f['cell'])}: {f['message']}") for f in state.failures[:most]]
    if len(rows) < len(state.failures):
        rows.append(("", f"'popdesign status' lists all {len(state.failures):,}"))
    return rows


def _driver_rows(state: "State") -> list[tuple[str, str]]:
    from pipeline.store.holder import WATCH_SECONDS, describe_driver

    if state.driver is None:
        again = "; run the sweep again to go on" if state.done < state.cells else ""
        return [("driver", f"none is alive{again}")]
    who, silent = describe_driver(state.driver), state.driver.get("silent_seconds", 0)
    if silent > WATCH_SECONDS:
        return [("driver", f"silent for {duration(silent)}, so paused or lost: {who}")]
    rows = [("driver", f"alive: {who}")]
    if state.pending:
        rate, left = state.driver.get("cells_per_second"), state.driver.get("seconds_left")
        workers = counted(state.driver.get("workers", 0), "worker")
        rows.append(
            (
                "rate",
                f"{'unknown' if rate is None else f'{rate:.3g} cells a second'}, with {workers}",
            )
        )
        rows.append(("time left", duration(left)))
    return rows
