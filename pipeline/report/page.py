"""The report: one self-contained page, with its figures and tables as files beside it."""

import base64
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd
import xarray as xr

from engine import InputError
from pipeline.errors import disk_errors
from pipeline.outputs import check_outputs, saving
from pipeline.report.contents import Folder, choose_figures
from pipeline.report.description import Description
from pipeline.report.explorer.data import explorer_data, own_script, plotly_script
from pipeline.report.figures.style import save_figure
from pipeline.report.figures.sweep.panels import add_title
from pipeline.report.files import claim, held, with_former_names
from pipeline.report.sample import Sample, page_shares
from pipeline.report.selection import parse_selection, select
from pipeline.report.study_contents import study_tables
from pipeline.report.tables import as_text, drop_table, tidy_tables
from pipeline.store.accuracy import caution_notes
from pipeline.store.arrays.metadata import in_one_generation, lost_settings, read_attributes
from pipeline.store.arrays.reader import Reader, read_axes
from pipeline.store.dimensions import axis_of
from pipeline.store.state import find_stores
from pipeline.version import VERSION
from pipeline.wording import outdated_note, size

logger = logging.getLogger(__name__)

_KIND = "report"
_MOST_ROWS, _MOST_NAMED = 40, 3  # of a table on the page, and of the sweeps in its title
# The tables that stand above everything else, by kind.
_SUMMARIES: dict[str, Callable[[xr.Dataset], Iterable[tuple[str, pd.DataFrame]]]] = {
    "study": study_tables,
    "drops": lambda results: [("drop-values", drop_table(results))],
}


class _Image(NamedTuple):
    caption: str
    png: Path
    pdf: Path
    data: str  # the PNG file in base 64
    inches: float


class _Table(NamedTuple):
    title: str
    file: Path
    head: pd.DataFrame
    rows: int
    is_summary: bool


class _Section(NamedTuple):
    name: str
    sample: Sample
    description: Description
    explorer: dict[str, Any]
    images: list[_Image]
    tables: list[_Table]
    notes: list[str]


def write_report(source: Path, out: Path | None = None, selection: Iterable[str] = ()) -> Path:
    """Report on a store or a folder of stores, finished or not. Returns the page's path."""
    found = find_stores(source)
    for note in filter(None, (in_one_generation(path, lost_settings) for path in found)):
        raise InputError(note)
    if source in found:
        name = source.resolve().stem
        paths, out = {name: source}, out or source.resolve().with_name(f"{name}-report")
    else:
        paths, out = {path.stem: path for path in found}, out or source / "report"
    axes = dict.fromkeys(name for path in found for name in read_attributes(path)["axes"])
    asked = parse_selection(selection, map(axis_of, axes))
    paths, page, owners = _having(paths, asked), out / "report.html", dict[str, str]()
    check_outputs([page, *(out / f"{name}-cells.csv" for name in paths)], _KIND)
    with saving(out, _KIND, subjects=owners) as drafts:

        def stem(name: str, part: str, *suffixes: str) -> Path:
            return drafts / claim(owners, name, part, *suffixes)

        def read(name: str, share: float, store: Path) -> tuple[Sample, list[_Table]]:
            sample = Sample.of(Reader(store), asked, share)
            with disk_errors(out):
                return sample, list(_save_tables(sample, partial(stem, name)))

        shares = page_shares(paths, asked)
        stores = {n: in_one_generation(at, partial(read, n, shares[n])) for n, at in paths.items()}
        folder = {name: sample.results for name, (sample, _) in stores.items()}
        sections = [
            _Section(
                name,
                sample,
                Description.of(sample),
                explorer_data(sample.results, name, sample.failures),
                list(_save_figures(name, folder, partial(stem, name))),
                tables,
                list(_notes(sample, asked)),
            )
            for name, (sample, tables) in stores.items()
        ]
        # Left beside its successor, a file of an earlier release would pass for up to date.
        former = {with_former_names(name, store) for name, store in owners.items()}
        check_outputs((out / name for name in sorted(former - owners.keys())), _KIND)
        (drafts / page.name).write_text(_rendered(sections), "utf-8")
    return page


def _rendered(sections: list[_Section]) -> str:
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    templates.policies["json.dumps_kwargs"] = {"sort_keys": False, "separators": (",", ":")}
    files = [image.pdf for section in sections for image in section.images]
    files += [table.file for section in sections for table in section.tables]
    return templates.get_template("page.html").render(
        title=_title([section.name for section in sections]),
        sections=sections,
        held=held(files),
        size=size,
        version=VERSION,
        plotly=plotly_script(),
        script=own_script(),
    )


def _having(paths: dict[str, Path], asked: Mapping[str, str]) -> dict[str, Path]:
    """The stores that have some of the selected cells. It is an error if none has."""
    kept, errors = {}, []
    for name, path in paths.items():
        axes, _ = in_one_generation(path, read_axes)
        try:
            select(axes, asked)
            kept[name] = path
        except InputError as error:
            errors.append(f"{path}: {error}")
    if not kept:
        raise InputError(errors[0])
    for message in errors:
        logger.warning("%s This store is left out.", message)
    return kept


def _title(names: list[str]) -> str:
    """The names of the sweeps, or of the study that they belong to."""
    if len(names) <= _MOST_NAMED:
        return ", ".join(names)
    columns = zip(*(name.split("-") for name in names), strict=False)
    if shared := "-".join(words[0] for words in takewhile(lambda w: len(set(w)) == 1, columns)):
        return f"{shared}: {len(names)} sweeps"
    return f"{', '.join(names[: _MOST_NAMED - 1])} and {len(names) - _MOST_NAMED + 1} more sweeps"


def _notes(sample: Sample, asked: Mapping[str, str]) -> Iterator[str]:
    state, selected, shown = sample.state, sample.selected, sample.shown
    if state.kept:
        yield (
            f"earlier results are shown for {state.kept:,} of the cells that are not done, until "
            "they have been computed again."
        )
    yield from caution_notes(state.cautions, state.done + state.kept)
    if state.outdated:
        yield outdated_note(state.outdated)
    if len(state.failures) < state.failed:
        yield f"the reasons are given for {len(state.failures):,} of the {state.failed:,} failures."
    if own := [f"{name}={values}" for name, values in asked.items() if name in selected]:
        yield f"this report shows and counts only the cells with {' and '.join(own)}."
    if sample.is_thinned:
        cut = [name for name in shown if len(shown[name]) < len(selected[name])]
        kept = (f"{len(shown[n]):,} of the {len(selected[n]):,} values of {n}" for n in cut)
        ends = sample.reader.axes[cut[0]][selected[cut[0]][: len(shown[cut[0]])][[0, -1]]].tolist()
        example = ends[0] if isinstance(ends[0], str) else "{:.12g}:{:.12g}".format(*ends)
        tables = "hold them all" if sample.has_whole_tables else "hold only those too"
        yield (
            f"the {sample.cells:,} cells are too many for one page. It shows "
            f"{sample.cells_shown:,} of them, at {' and '.join(kept)}, evenly spread. The CSV "
            f"tables {tables}. To see a part in full, make the report with an option such as "
            f"--select {cut[0]}={example}"
        )


def _save_figures(name: str, folder: Folder, stem: Callable[..., Path]) -> Iterator[_Image]:
    for suffix, caption, figure in choose_figures(folder[name], folder):
        add_title(figure, name)
        png, pdf = save_figure(figure, stem(suffix, ".png", ".pdf"))
        data = base64.b64encode(png.read_bytes()).decode()
        yield _Image(caption, png, pdf, data, figure.get_figwidth())


def _save_tables(sample: Sample, stem: Callable[..., Path]) -> Iterable[_Table]:
    tables: dict[str, _Table] = {}

    def append(title: str, frame: pd.DataFrame, is_summary: bool = False) -> None:
        file, before = Path(f"{stem(title, '.csv')}.csv"), tables.get(title)
        frame.to_csv(file, index=False, mode="a" if before else "w", header=not before)
        head = before.head if before and before.rows else frame.head(_MOST_ROWS).copy()
        tables[title] = _Table(
            title, file, head, len(frame) + (before.rows if before else 0), is_summary
        )

    summaries = _SUMMARIES.get(sample.results.attrs["kind"])
    for title, frame in summaries(sample.results) if summaries else ():
        append(title, frame, is_summary=True)
    for piece in sample.pieces():
        for title, frame in tidy_tables(piece).items():
            append(title, frame)
    stem("failures", ".csv")  # so that an earlier report's goes, if none is written
    if failures := [{**f["cell"], "message": f["message"]} for f in sample.failures]:
        append(
            "failures",
            pd.DataFrame(failures).map(lambda x: as_text(x) if isinstance(x, str) else x),
        )
    return tables.values()
