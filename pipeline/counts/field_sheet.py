"""The field sheet: a CSV file of a design's visits, to be filled in and read back for a fit."""

import csv
import os
import shlex
from pathlib import Path

from popdesign.engine import dates
from popdesign.engine.arrays import Floats
from popdesign.engine.dates import Calendar
from popdesign.engine.design.diagnostics.precision import REPLICATES
from popdesign.engine.design.result import Design
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.errors import InputError
from popdesign.pipeline.counts.cells import written as date_text
from popdesign.pipeline.counts.headings import GUIDANCE_COLUMNS
from popdesign.pipeline.counts.visits import written
from popdesign.pipeline.outputs import check_outputs, saving
from popdesign.pipeline.wording import as_text

MOST_ROWS = 100_000  # far more than anyone could fill in
_START_NOTE = "known start; fit with"
_UNKNOWN_NOTE = "start, not counted; fit with"
_EARLIER_NOTE = "counted earlier; fit with"
_OPTION = "path for the sheet"


def write_sheet(
    design: Design,
    file: str | os.PathLike[str],
    *,
    replicates: int = 1,
    windows: Floats | None = None,
    calendar: Calendar | None = None,
    time_unit: str | None = None,
) -> None:
    """Write a design's field sheet: a CSV file with an empty count for each visit.

    Each row gives the best time of a visit, and the earliest and latest times of its sampling
    window. A population's first row is its known size at time 0, with a note of the options that
    a fit needs. `read_counts` reads the sheet once it is filled in, or partly filled in. For
    a design from `next_design`, the sheet begins with the earlier counts.

    Args:
        design: The result of `optimal_design`.
        file: A path that ends in .csv. It may replace a sheet that is as popdesign wrote it, but
            no other file.
        replicates: The number of populations to be counted.
        windows: The earliest and latest time of each visit, a row each. By default they are
            `design.windows()`.
        calendar: The start date and the unit, to write dates in place of times.
        time_unit: The unit of the times, if there is no calendar.

    Returns:
        Nothing. The sheet is in `file`.

    Raises:
        InputError: If the path does not end in .csv, if another file is there, or if the sheet
            would have more than 100,000 rows.
        RunError: If the file cannot be written.

    Examples:
        >>> import popdesign
        >>> design = popdesign.optimal_design(popdesign.PureBirth(lam=2), n=2, p=0.9)
        >>> popdesign.write_sheet(design, "sheet.csv", replicates=3, time_unit="years")
        >>> blank = popdesign.read_counts("sheet.csv")
        >>> len(blank.series), blank.missed, blank.time_unit
        (3, 6, 'years')
    """
    path, count, request = Path(file), int(REPLICATES.check(replicates)), design.request
    if request.effects:
        raise InputError(
            "a field sheet cannot hold covariates. Write the times into a table of your own."
        )
    earlier, is_continued = request.earlier, request.is_continued
    old, offset = (earlier.data, earlier.offset) if earlier else ((), 0.0)
    prefix = "" if is_continued else "pilot "
    names = [as_text(f"{prefix}{one.name or i}") for i, one in enumerate(old, 1)]
    visited = names if is_continued else list(map(str, range(1, count + 1)))
    check_sheet(path, len(visited) * (len(design.times) + 1))
    windows = design.windows() if windows is None else windows
    start, visits = written(design.times, windows, calendar, offset)
    heading = f"time ({dates.time_unit(time_unit)})" if time_unit else "time"
    if calendar:
        heading = f"date ({calendar.unit} since {calendar.start:%Y-%m-%d})"
    x0 = request.x0 if request.initial == "fixed" else ""
    note = f"{_START_NOTE if x0 != '' else _UNKNOWN_NOTE} {fit_options(design)}"
    # A sheet may be the only copy of the earlier counts in it.
    kind = f"sheet after {[(one.times.tolist(), one.counts.tolist()) for one in old]}"
    with (
        saving(path.parent, kind, _OPTION) as drafts,
        (drafts / path.name).open("w", encoding="utf-8", newline="") as stream,
    ):
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(["series", heading, "count", *GUIDANCE_COLUMNS])
        for name, one in zip(names, old, strict=True):
            rows = list(zip(one.times.tolist(), one.counts.tolist(), strict=True))
            rows = [(one.start, ""), *rows] if x0 == "" and one.start < one.times[0] else rows
            remark = f"{_START_NOTE if one.first_exact else _EARLIER_NOTE} {fit_options(design)}"
            for i, (time, found) in enumerate(rows):
                when = date_text(calendar.dates([time])[0]) if calendar else f"{offset + time:.12g}"
                writer.writerow([name, when, found, "", "", "" if i else remark])
        for name in visited:
            if not is_continued:
                writer.writerow([name, start, x0, "", "", note])
            writer.writerows([name, when, "", *window, ""] for when, *window in visits)


def check_sheet(path: Path, rows: int) -> None:
    """Refuse a field sheet that is too long, or that would overwrite what someone has typed."""
    if path.suffix.lower() != ".csv":
        raise InputError(f"the sheet is to be {path}, but it is a CSV file. End its name in .csv.")
    if rows > MOST_ROWS:
        raise InputError(
            f"the sheet would have {rows:,} rows, and the limit is {MOST_ROWS:,}. Use fewer "
            "replicates."
        )
    check_outputs([path], option=_OPTION)


def fit_options(design: Design) -> str:
    """The options of the fit command that match a design."""
    request = design.request
    words = ["--model", request.model.name]
    for name, value in request.model.values.items():
        words += [] if name in design.parameters else ["--known", f"{name}={value:.12g}"]
    if "p" in design.parameters:
        words += ["--estimate-p"]
    elif request.p < 1:
        words += ["--p", f"{request.p:.12g}"]
    for name in ("initial", "observation"):
        if getattr(request, name) != getattr(DesignSpec, name):
            words += [f"--{name}", getattr(request, name)]
    for name, value in (request.counts.parameters | request.start.parameters).items():
        is_known = name != "p" and name not in design.parameters
        words += ["--known", f"{name}={value:.12g}"] if is_known else []
    # The rows state which starts are known, but first counts that agree would be taken as known.
    earlier = request.earlier.data if request.earlier and request.is_continued else ()
    if request.initial == "fixed" and earlier and not any(one.first_exact for one in earlier):
        words += ["--first-count", "seen"]
    return shlex.join(words)
