"""The flags that name a file of counts, and say how to read it."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from popdesign.engine.errors import InputError
from popdesign.pipeline.cli.help import described, switch

if TYPE_CHECKING:
    from popdesign.pipeline.counts.reading import Counts

_FILE = "Reading the file"
_BESIDE = "Columns beside the counts"
_CHOICE = "Choosing the counts"

Column = Annotated[
    list[str] | None,
    described(_FILE, "Its name, or its position from 1. Separate several by commas.", "NAME"),
]


@dataclass(frozen=True)
class Reading:
    """The arguments of `read_counts` that every command with a file of counts has."""

    time_column: Column = None
    count_column: Column = None
    series_column: Column = None
    effort_column: Annotated[
        str | None, described(_BESIDE, "The effort of each count, in any unit.", "NAME")
    ] = None
    added_column: Annotated[
        str | None,
        described(
            _BESIDE, "The number released just before each count, or if negative removed.", "NAME"
        ),
    ] = None
    error_column: Annotated[
        str | None, described(_BESIDE, "The standard error of each log-normal count.", "NAME")
    ] = None
    columns_are: Annotated[
        str | None,
        described(_FILE, "What several columns of counts are.", "populations|recounts|times"),
    ] = None
    decimal: Annotated[str | None, described(_FILE, "The decimal mark.", "point|comma")] = None
    date_order: Annotated[str | None, described(_FILE, "How to read 03/04/2020.", "dmy|mdy")] = None
    missing: Annotated[
        list[str] | None,
        described(_CHOICE, "A code for a missed visit, such as 999; or none.", "CODE"),
    ] = None
    destructive: Annotated[
        bool,
        switch("--destructive", _CHOICE, "Every row is another population, from a common start."),
    ] = False
    only: Annotated[
        list[str] | None,
        described(_CHOICE, "Keep only a series, or the rows with COLUMN=VALUE.", "NAME"),
    ] = None
    exclude: Annotated[
        list[str] | None,
        described(_CHOICE, "Leave out a series, or the rows with COLUMN=VALUE.", "NAME"),
    ] = None
    since: Annotated[str | None, described(_CHOICE, "The earliest time to keep.", "TIME")] = None
    until: Annotated[str | None, described(_CHOICE, "The latest time to keep.", "TIME")] = None

    def read(self, file: str, sheet: str | None, time_unit: str | None, **more: Any) -> "Counts":
        """Refuses a field sheet that has not been filled in. `more` is for `read_counts`."""
        from popdesign.pipeline.counts.reading import read_counts

        given = {name: value for name, value in asdict(self).items() if value}
        counts = read_counts(file, sheet=sheet, time_unit=time_unit, **given, **more)
        if counts.missed and not any((one.times > one.start).any() for one in counts):
            raise InputError(
                f"{file}: no count is filled in after the start of any series. Type them into the "
                "column of counts, or make some up with popdesign simulate --sheet."
            )
        return counts


@dataclass(frozen=True)
class CountsFile:
    """A file of counts, and how to read it."""

    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE", help="Counts as CSV, TSV or a workbook; or black-robin, the example."
        ),
    ]
    reading: Reading
    sheet: Annotated[str | None, described(_FILE, "The sheet of a workbook.", "NAME")] = None
    time_unit: Annotated[
        str | None,
        described(_FILE, "For dates: years, months, weeks, days, hours or minutes.", "UNIT"),
    ] = None

    def read(self, **more: Any) -> "Counts":
        """The counts. `more` is for `read_counts`."""
        return self.reading.read(self.file, self.sheet, self.time_unit, **more)

    def stem(self, out: Path, *models: str) -> Path:
        """How the names of a fit's figures begin."""
        return out / "-".join(Path(name).stem for name in (self.file, *models))
