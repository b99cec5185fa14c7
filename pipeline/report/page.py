"""The report: one self-contained page, with its figures and tables as files beside it."""

import base64
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from engine import InputError
from pipeline.errors import disk_errors, make_folder
from pipeline.report.contents import Exhibit, Folder, exhibits, leading_tables
from pipeline.report.figures.panels import save_figure
from pipeline.report.tables import failure_table, tidy_tables
from pipeline.store.reading import open_results
from pipeline.store.state import find_stores, read_state
from pipeline.version import VERSION

_MARK = '<meta name="generator" content="popdesign'
_ROWS_SHOWN = 40


def write_report(source: Path, out: Path | None = None) -> Path:
    """Report on a store or a folder of stores, finished or not. Returns the page's path."""
    stores = {
        path.resolve().stem if path == source else path.stem: path for path in find_stores(source)
    }
    is_single = source in stores.values()
    out = out or (
        source.resolve().with_name(f"{next(iter(stores))}-report")
        if is_single
        else source / "report"
    )
    page = out / "report.html"
    if page.exists() and _MARK.encode() not in page.read_bytes()[:1000]:
        raise InputError(
            f"{page} is not a report of popdesign's, so it is left alone. Use another --out."
        )
    folder = {name: open_results(path) for name, path in stores.items()}
    make_folder(out)
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    with disk_errors(out):
        sections = [_section(name, stores[name], folder, out) for name in folder]
        title = next(iter(stores)) if is_single else source.resolve().name
        html = templates.get_template("page.html").render(
            title=title, sections=sections, version=VERSION
        )
        page.write_text(html, "utf-8")
    return page


def _section(name: str, store: Path, folder: Folder, out: Path) -> dict[str, Any]:
    dataset, state = folder[name], read_state(store)
    return {
        "name": name,
        "state": state,
        "seconds": float(dataset["seconds"].sum()),
        "sweep_file": dataset.attrs["sweep_file"],
        "figures": [
            _save(exhibit, out / f"{name}-{exhibit.name}") for exhibit in exhibits(dataset, folder)
        ],
        "tables": _tables(name, dataset, state.failures, out),
    }


def _save(exhibit: Exhibit, stem: Path) -> dict[str, str]:
    png, pdf = save_figure(exhibit.figure, stem)
    data = base64.b64encode(png.read_bytes()).decode()
    width = f"{90 * exhibit.figure.get_figwidth():.0f}"
    return {
        "caption": exhibit.caption,
        "png": png.name,
        "pdf": pdf.name,
        "data": data,
        "width": width,
    }


def _tables(
    name: str, dataset: xr.Dataset, failures: list[dict[str, Any]], out: Path
) -> list[dict[str, Any]]:
    leading = leading_tables(dataset)
    tables = leading | dict(tidy_tables(dataset))
    (out / f"{name}-failures.csv").unlink(missing_ok=True)
    if failures:
        tables["failures"] = failure_table(failures)
    listed = []
    for title, table in tables.items():
        table.to_csv(out / (file := f"{name}-{title}.csv"), index=False)
        html = table.head(_ROWS_SHOWN).to_html(
            index=False,
            border=0,
            na_rep="",
            float_format=("{:.5g}" if title in leading else "{:.8g}").format,
        )
        listed.append(
            {
                "title": title,
                "file": file,
                "rows": len(table),
                "shown": _ROWS_SHOWN,
                "html": html,
                "leads": title in leading,
            }
        )
    return listed
