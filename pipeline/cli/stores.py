"""Commands that take a store: status and report."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from pipeline.cli.output import Json, print_json, print_rows

if TYPE_CHECKING:
    from pipeline.store.state import State

Stores = Annotated[Path, Argument(metavar="STORE_OR_DIR", help="A store, or a folder of stores.")]


def status(store: Stores, as_json: Json = False) -> None:
    """Show how far a sweep has come, also while it runs, and its jobs in the queue.

    Examples:
        popdesign status results
        popdesign status results/quickstart.zarr --json
    """
    from pipeline.cli.status import show_status

    show_status(store.expanduser(), as_json)


def report(
    store: Stores,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Folder for the report.  [default: beside the stores]"),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write an HTML page, with PNG and PDF figures and CSV tables beside it.

    Examples:
        popdesign report results
        popdesign report results/quickstart.zarr --out figures
    """
    from pipeline.report.page import write_report

    page = write_report(store.expanduser(), out)
    if as_json:
        print_json({"report": str(page)})
    else:
        print_rows([("report", page)])


def summed(states: "list[State]") -> dict[str, object]:
    """The counts and failures of several stores together, as JSON."""
    keys = ("cells", "done", "failed", "pending", "replicates_saved", "lost")
    # With no store yet the counts are null, since no cell pending would read as finished.
    counts = {key: sum(getattr(s, key) for s in states) if states else None for key in keys}
    failures = [{**failure, "store": s.store} for s in states for failure in s.failures]
    return counts | {"stores": [s.store for s in states], "failures": failures}


def failure_rows(state: "State", most: int | None = None) -> list[tuple[str, str]]:
    """Each failure's parameters and message."""
    from sweeps.kinds.base import describe

    rows = [("failed", f"{describe(f['cell'])}: {f['message']}") for f in state.failures[:most]]
    if len(rows) < len(state.failures):
        rows.append(("", f"'popdesign status' lists all {len(state.failures):,}"))
    return rows
