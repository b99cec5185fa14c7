"""Commands that take a store: status and report."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from pipeline.cli.help import described
from pipeline.cli.output import OUTPUT, Json, print_json, print_rows

Stores = Annotated[Path, Argument(metavar="STORE_OR_DIR", help="A store, or a folder of stores.")]
Out = Annotated[
    Path | None, described(OUTPUT, "Folder for the report.  [default: beside the stores]", "DIR")
]
_SELECT_HELP = (
    "Show only some values of an axis: one, a list or a range, as in p=0.5:0.9. Repeatable."
)
Select = Annotated[list[str] | None, described(OUTPUT, _SELECT_HELP, "AXIS=VALUES")]


def status(store: Stores, as_json: Json = False) -> None:
    """Show how far a sweep has come, also while it runs, and its jobs in the queue.

    Examples:
        popdesign status results
        popdesign status results/quickstart.zarr --json
    """
    from pipeline.cli.status import show_status

    show_status(store.expanduser(), as_json)


def report(store: Stores, out: Out = None, select: Select = None, as_json: Json = False) -> None:
    """Write an interactive HTML page, with PNG and PDF figures and CSV tables beside it.

    Examples:
        popdesign report results
        popdesign report results/quickstart.zarr --out figures
        popdesign report results/quickstart.zarr --select n=2,3 --select p=0.5:0.9
    """
    from pipeline.report.page import write_report

    page = write_report(store.expanduser(), out and out.expanduser(), select or ())
    if as_json:
        print_json({"report": str(page)})
    else:
        print_rows([("report", page)])
