"""The report: one self-contained page, with its figures and tables as files beside it."""

import base64
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jinja2
import pandas as pd
import xarray as xr

from engine import InputError
from pipeline.errors import disk_errors, make_folder
from pipeline.report.contents import Folder, choose_figures
from pipeline.report.figures.panels import save_figure
from pipeline.report.study_contents import study_tables
from pipeline.report.tables import as_text, tidy_tables
from pipeline.store.arrays.metadata import in_one_generation
from pipeline.store.reading import open_results
from pipeline.store.state import State, find_stores, read_state
from pipeline.version import VERSION
from pipeline.wording import mixed_note, outdated_note

_MARK = b'<meta name="generator" content="popdesign'


class _Image(NamedTuple):
    caption: str
    png: Path
    pdf: Path
    data: str  # the PNG file in base 64
    inches: float


class _Table(NamedTuple):
    title: str
    file: Path
    frame: pd.DataFrame
    is_summary: bool


class _Section(NamedTuple):
    name: str
    state: State
    results: xr.Dataset
    images: list[_Image]
    tables: list[_Table]
    notes: list[str]


def write_report(source: Path, out: Path | None = None) -> Path:
    """Report on a store or a folder of stores, finished or not. Returns the page's path."""
    found = find_stores(source)
    if source in found:
        title = source.resolve().stem
        paths, out = {title: source}, out or source.resolve().with_name(f"{title}-report")
    else:
        title = source.resolve().name
        paths, out = {path.stem: path for path in found}, out or source / "report"
    page = out / "report.html"
    if page.exists() and _MARK not in page.read_bytes()[:1000]:
        raise InputError(
            f"{page} is not a report of popdesign's, so it is left alone. Use another --out."
        )
    stores = {name: in_one_generation(path, _read) for name, path in paths.items()}
    folder = {name: results for name, (results, _) in stores.items()}
    make_folder(out)
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    with disk_errors(out):
        sections = []
        for name, (results, state) in stores.items():
            prefix = f"{out}/{name}"
            images = list(_save_figures(results, folder, prefix))
            tables = list(_save_tables(results, state, prefix))
            sections.append(_Section(name, state, results, images, tables, list(_notes(state))))
        template = templates.get_template("page.html")
        page.write_text(template.render(title=title, sections=sections, version=VERSION), "utf-8")
    return page


def _read(store: Path) -> tuple[xr.Dataset, State]:
    """The results and the state from one reading, so that they agree while a sweep is running."""
    return open_results(store), read_state(store)


def _notes(state: State) -> Iterator[str]:
    if state.approximate:
        yield mixed_note(state.approximate, state.done)
    if state.outdated:
        yield outdated_note(state.outdated)


def _save_figures(results: xr.Dataset, folder: Folder, prefix: str) -> Iterator[_Image]:
    for name, caption, figure in choose_figures(results, folder):
        png, pdf = save_figure(figure, Path(f"{prefix}-{name}"))
        data = base64.b64encode(png.read_bytes()).decode()
        yield _Image(caption, png, pdf, data, figure.get_figwidth())


def _save_tables(results: xr.Dataset, state: State, prefix: str) -> Iterator[_Table]:
    summaries = dict(study_tables(results)) if results.attrs["kind"] == "study" else {}
    tables = summaries | tidy_tables(results)
    Path(f"{prefix}-failures.csv").unlink(missing_ok=True)
    if failures := [{**f["cell"], "message": as_text(f["message"])} for f in state.failures]:
        tables["failures"] = pd.DataFrame(failures)
    for title, frame in tables.items():
        frame.to_csv(file := Path(f"{prefix}-{title}.csv"), index=False)
        yield _Table(title, file, frame, title in summaries)
