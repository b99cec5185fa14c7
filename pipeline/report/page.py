"""The report: one self-contained page, with its figures and tables as files beside it."""

import base64
import inspect
import itertools
import json
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd

from popdesign import __version__
from popdesign.engine.errors import InputError
from popdesign.engine.models import MODELS
from popdesign.pipeline.errors import disk_errors
from popdesign.pipeline.outputs import check_outputs, saving
from popdesign.pipeline.report.contents import Folder, choose_figures
from popdesign.pipeline.report.explorer.data import explorer_data, packed, scripts
from popdesign.pipeline.report.figures.style import save_figure
from popdesign.pipeline.report.figures.sweep.panels import add_title
from popdesign.pipeline.report.sample import Asked, Sample, page_shares, parse_selection, select
from popdesign.pipeline.report.tables import summary_tables, tidy_tables
from popdesign.pipeline.store.arrays.metadata import in_one_generation, lost_settings
from popdesign.pipeline.store.arrays.reader import Reader
from popdesign.pipeline.store.layout import dimension_of
from popdesign.pipeline.store.state import find_stores
from popdesign.pipeline.wording import as_text, counted, size
from popdesign.sweeps.grid import size_of
from popdesign.sweeps.kinds.base import MODEL_FILE_SETTINGS

logger = logging.getLogger(__name__)

_KIND = "report"
_MOST_ROWS = 40  # of a table on the page
_MOST_NAMED = 3  # of the sweeps in its title
_MOST_LISTED = 30  # values of an axis
# These fields of a kind are shown in other ways, or are only for telling models apart.
_NO_SETTINGS = ("model", *MODEL_FILE_SETTINGS, "varied")
_MOST_HELD = 3_000_000  # compressed bytes of PDF and CSV files in a page, which must suit a mail
_BEST_RATIO = 20  # a larger file is not worth reading to see whether it compresses enough


class _Axis(NamedTuple):
    """An axis in words. `whole` is what the store has of it, if only some is selected."""

    name: str
    meaning: str
    values: str
    whole: str | None


class Description:
    """What a store's results were computed from, for a reader who has only the page."""

    def __init__(self, sample: Sample) -> None:
        attributes, kind = sample.reader.attributes, sample.reader.kind
        purpose = inspect.getdoc(inspect.getmodule(kind)) if kind else None
        self.kind = ": ".join([attributes["kind"], *re.findall(r"^Kind `.*`: (.*)", purpose or "")])

        settings = kind.model_dump() if kind else json.loads(attributes["settings"])
        model, source = settings["model"], settings.get("model_source")
        about = inspect.getdoc(MODELS[model]) if model in MODELS else None
        rates = re.search(r"::\n\n((?: +.*\n)+)", about or "")
        self.model = ". ".join([model, *(about or "").splitlines()[:1]])
        self.rates = inspect.cleandoc(f"\n{rates[1]}") if rates else ""
        self.sources = {model: source, **settings.get("model_helpers", {})} if source else {}

        # The grid is read from the store's axes, so it covers every run that has extended it.
        varied, combinations = settings.get("varied", {}), size_of(sample.selected)
        some = f", of the {combinations:,} combinations"
        share = ": every combination" if sample.cells == combinations else some
        self.grid = f"{counted(sample.cells, 'cell')}{share} of these values."
        self.axes = [_axis(sample, name, varied.get(name, {})) for name in sample.selected]

        given = kind.model_dump(exclude_defaults=True) if kind else settings
        shown = [name for name in settings if name not in (*_NO_SETTINGS, *varied)]
        self.given = {name: _written(given[name]) for name in shown if name in given}
        self.defaults = {name: _written(settings[name]) for name in shown if name not in given}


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
    for note in filter(None, map(lost_settings, found)):
        raise InputError(note)
    if source in found:
        name = source.resolve().stem
        paths, out = {name: source}, out or source.resolve().with_name(f"{name}-report")
    else:
        paths, out = {path.stem: path for path in found}, out or source / "report"
    readers = {name: in_one_generation(path, Reader) for name, path in paths.items()}
    asked = parse_selection(selection, (axis for one in readers.values() for axis in one.axes))
    paths, page, owners = _having(readers, asked), out / "report.html", dict[str, str]()
    check_outputs([page, *(out / f"{name}-cells.csv" for name in paths)], _KIND)
    with saving(out, _KIND, subjects=owners) as drafts:

        def stem(name: str, part: str, *suffixes: str) -> Path:
            return drafts / _claim(owners, name, part, *suffixes)

        def read(name: str, share: float, store: Path) -> tuple[Sample, list[_Table]]:
            sample = Sample(Reader(store), asked, share)
            with disk_errors(out):
                return sample, list(_save_tables(sample, partial(stem, name)))

        shares = page_shares(paths, asked)
        stores = {n: in_one_generation(at, partial(read, n, shares[n])) for n, at in paths.items()}
        folder = {name: sample.results for name, (sample, _) in stores.items()}
        sections = [
            _Section(
                name,
                sample,
                Description(sample),
                explorer_data(sample.results, name, sample.failures),
                list(_save_figures(name, folder, partial(stem, name))),
                tables,
                list(_notes(sample, asked)),
            )
            for name, (sample, tables) in stores.items()
        ]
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
        held=_held(files),
        size=size,
        version=__version__,
        **scripts(),
    )


def _having(readers: dict[str, Reader], asked: Asked) -> dict[str, Path]:
    """The stores that have some of the selected cells. It is an error if none has."""
    kept, errors = {}, []
    for name, reader in readers.items():
        try:
            select(reader.axes, asked)
            kept[name] = reader.path
        except InputError as error:
            errors.append(f"{reader.path}: {error}")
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


def _notes(sample: Sample, asked: Asked) -> Iterator[str]:
    state, selected, shown = sample.state, sample.selected, sample.shown
    if state.kept:
        yield (
            f"earlier results are shown for {state.kept:,} of the cells that are not done, until "
            "they have been computed again."
        )
    yield from (note for _, note in state.notes())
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
        rows = len(frame) + (before.rows if before else 0)
        tables[title] = _Table(title, file, head, rows, is_summary)

    for title, frame in summary_tables(sample.results):
        append(title, frame, is_summary=True)
    for piece in sample.pieces():
        for title, frame in tidy_tables(piece).items():
            append(title, frame)
    stem("failures", ".csv")  # so that an earlier report's goes, if none is written
    if failures := [{**f["cell"], "message": f["message"]} for f in sample.failures]:
        frame = pd.DataFrame(failures)
        append("failures", frame.map(lambda x: as_text(x) if isinstance(x, str) else x))
    return tables.values()


def _claim(owners: dict[str, str], store: str, part: str, *suffixes: str) -> str:
    """A name without its suffix that no other store has. `owners` gives each file's store.

    The stores `a` and `a-design` may both want `a-design-visit.csv`.
    """
    stems = (f"{store}-{part}" + f"-{number}" * (number > 1) for number in itertools.count(1))
    stem = next(x for x in stems if owners.get(x + suffixes[0], store) == store)
    owners |= {stem + suffix: store for suffix in suffixes}
    return stem


def _held(files: list[Path]) -> dict[Path, str]:
    """The packed contents of as many files as a page has room for, the smallest first."""
    room, contents = _MOST_HELD, {}
    for file in sorted(files, key=lambda file: file.stat().st_size):
        is_small = file.stat().st_size < _BEST_RATIO * room
        if is_small and len(text := packed(file.read_bytes())) < room:
            contents[file], room = text, room - len(text)
    return contents


def _axis(sample: Sample, name: str, labels: Mapping[str, object]) -> _Axis:
    values, kept = sample.reader.axes[name], sample.selected[name]
    whole = _listed(values, {}) if len(kept) < len(values) else None
    dimension = dimension_of(name)
    meaning = sample.results[dimension].attrs.get("long_name", "")
    return _Axis(dimension, meaning, _listed(values[kept], labels), whole)


def _listed(values: np.ndarray, labels: Mapping[str, object]) -> str:
    if values.dtype.kind == "U":
        meanings = {label: labels.get(label, label) for label in values.tolist()}
        return ", ".join(x if x == one else f"{x} = {_written(one)}" for x, one in meanings.items())
    if len(values) <= _MOST_LISTED:
        return ", ".join(map(_written, values.tolist()))
    text = f"{len(values):,} values from {values[0]:.12g} to {values[-1]:.12g}"
    steps = np.diff(values)
    return f"{text}, in steps of {steps[0]:.6g}" if np.allclose(steps, steps[0], atol=0) else text


def _written(value: Any) -> str:
    """Much as a sweep file has it."""
    match value:
        case dict() if value:
            parts = (f"{name}: {_written(x)}" for name, x in value.items() if x is not None)
            return f"{{{', '.join(parts)}}}"
        case list() | tuple() if value:
            return f"[{', '.join(map(_written, value))}]"
        case bool():
            return str(value).lower()
        case int() | str():
            return str(value)
        case float():
            return f"{value:.12g}"
    return "none"
