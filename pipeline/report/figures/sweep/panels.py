"""What the figures of a sweep share: the choice of axes, the panels and their labels."""

import re
import textwrap
from collections.abc import Iterator, Sequence

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popdesign.engine.errors import InputError, spelling
from popdesign.engine.models.growth import GROWTH_RATE
from popdesign.pipeline.report.figures import style
from popdesign.pipeline.report.figures.style import FAILED_COLOUR, literal, symbol
from popdesign.pipeline.report.figures.sweep.slices import Selection, Slice, arrange, choose_slice
from popdesign.pipeline.store.layout import Status
from popdesign.sweeps.kinds.base import describe

MOST_PANELS = 24  # six rows of four, which is about a page

_SHORT_NAMES = {
    "n": "number of counts",
    "p": "detection probability",
    "lam": "birth rate",
    "t_max": "end of study",
    "x0": "starting population",
}
_TITLE_LETTERS = 11  # for each inch of a panel's width, with room for wide ones


def axis_label(dataset: xr.Dataset, name: str) -> str:
    """The label of an axis: its meaning in words, and then its symbol."""
    words = dataset[name].attrs.get("long_name", "").partition(" as ")[0].removesuffix(" lam − mu")
    if "labels" in dataset[name].attrs:
        return str(words)
    return f"{_SHORT_NAMES.get(name, words)}, {symbol(name)}"


def wrap_label(label: str) -> str:
    """The label in lines that are short enough to stand beside one row of panels."""
    return label if "$" in label else textwrap.fill(label, 28)


def tick_label(text: str) -> str:
    """A user's label, in short lines."""
    return _in_lines([literal(text)], 24)


def equation(name: str, value: object) -> str:
    """An axis with one of its values, as in 'n = 2'."""
    return f"{symbol(name)} = {tick_label(value) if isinstance(value, str) else format(value, 'g')}"


def numbered(dataset: xr.Dataset, *names: str | None) -> xr.Dataset:
    """Put 0, 1, ... in place of the text labels of these axes, which keep them as an attribute."""
    for name in (name for name in names if name and dataset[name].dtype.kind not in "if"):
        attributes = dataset[name].attrs | {"labels": dataset[name].values.tolist()}
        dataset = dataset.assign_coords({name: (name, range(dataset.sizes[name]), attributes)})
    return dataset


def varying(dataset: xr.Dataset) -> list[str]:
    """The axes with more than one value, the longest first."""
    names = [str(name) for name in dataset["status"].dims if dataset.sizes[name] > 1]
    return sorted(names, key=lambda name: -dataset.sizes[name])


def short_axes(dataset: xr.Dataset, x: str) -> list[str]:
    """The varying axes other than `x` that can have a colour for each of their values."""
    return [n for n in varying(dataset) if n != x and dataset.sizes[n] <= len(style.COLOURS)]


def choose_axis(
    dataset: xr.Dataset, asked: str | None, preferred: Sequence[str], taken: str = ""
) -> str:
    """The axis asked for, or else the longest. A preferred axis counts four times its length.

    An axis with text labels comes last among those that vary.
    """
    names = [str(name) for name in dataset["status"].dims if name != taken]
    if asked is not None:
        return spelling(asked, names, "axis")
    if not names:
        raise InputError(
            "this dataset has too few axes left to plot. Select with lists, as in .sel(p=[0.5])."
        )

    def length(name: str) -> float:
        if dataset[name].dtype.kind not in "if":
            return 0.5 * (dataset.sizes[name] > 1)
        # The 0.9 keeps a preferred axis with one value from beating another with two.
        return (dataset.sizes[name] - 0.9) * (4 if name in preferred else 1)

    return max(names, key=length)


def panels(
    dataset: xr.Dataset,
    drawn: Sequence[str],
    x_label: str,
    y_label: str,
    *facets: str,
    share_y: bool = False,
    most: int = MOST_PANELS,
) -> tuple[Figure, Iterator[tuple[Axes, Selection]]]:
    """A figure with a panel for each combination of the axes not `drawn` that has a result.

    Each label of the dimensions `facets` gets a panel too. Beyond `most` combinations, a slice is
    shown. The figure's title says which, and so does its label, in plain text. Each panel is
    returned with the selection that it is to show, but for those with only failures, which say so.
    """
    labels = {name: dataset[name].values for name in facets}
    dataset = dataset["status"].expand_dims(labels).transpose(..., *facets).to_dataset()
    chosen, y_label = choose_slice(dataset, drawn, most), wrap_label(y_label)
    shown, count = chosen.panels, max(len(chosen.panels), 1)
    places = arrange(shown) if shown else [(0, 0)]
    rows, columns = (1 + max(indices) for indices in zip(*places, strict=True))
    width, height = (4.6, 3.2) if count == 1 else (3.1, 2.6) if rows == 1 else (2.5, 1.9)
    own = ({name: x for name, x in one.items() if name not in chosen.fixed} for one in shown)
    titles = [title_of(dataset, one, round(_TITLE_LETTERS * width)) for one in own]
    height += 0.18 * max((title.count("\n") for title in titles), default=0)
    figure = style.Plot(width * columns + 1, height * rows + 0.7)
    spec, grid = figure.add_gridspec(rows, columns), list[Axes]()
    for row, column in places:
        shared = grid[0] if grid and share_y else None
        grid.append(figure.add_subplot(spec[row, column], sharey=shared))
        grid[-1].tick_params(labelleft=not (share_y and (row, column - 1) in places))
    if count == 1:
        grid[0].set(xlabel=x_label, ylabel=y_label)
    else:
        figure.supxlabel(x_label, fontsize="medium")
        figure.supylabel(y_label, fontsize="medium")
    if chosen.fixed or chosen.thinned:
        _state_slice(figure, dataset, chosen)
    if not shown:
        grid[0].text(0.5, 0.5, "nothing computed yet", ha="center", transform=grid[0].transAxes)
    with_results = []
    for axes, title, selection in zip(grid, titles, shown, strict=False):
        style.despine(axes).tick_params(labelsize="small")
        axes.set_title(title, fontsize="medium")
        if (dataset["status"].sel(selection) == Status.DONE).any():
            with_results.append((axes, selection))
        else:
            axes.set_xticks([])
            axes.yaxis.set_visible(share_y)
            axes.text(0.5, 0.5, "failed", c=FAILED_COLOUR, ha="center", transform=axes.transAxes)
    return figure, iter(with_results)


def _state_slice(figure: Figure, dataset: xr.Dataset, chosen: Slice) -> None:
    fixed = chosen.fixed.items()
    typeset = [equation(name, value) for name, value in fixed]
    plain = [describe({name: value}).replace("=", " = ", 1) for name, value in fixed]
    if name := chosen.thinned:
        some = f"{len(chosen.panels)} of the {dataset.sizes[name]:,} values of "
        typeset, plain = [*typeset, some + symbol(name)], [*plain, some + name]
    letters = round(_TITLE_LETTERS * (figure.get_figwidth() - 1))
    figure.suptitle(_in_lines([f"at {typeset[0]}", *typeset[1:]], letters), fontsize="medium")
    figure.set_label(f"at {', '.join(plain)}")


def add_title(figure: Figure, name: str) -> None:
    """Put a sweep's name at the top, above what the title says already."""
    lines = textwrap.fill(literal(name), round(_TITLE_LETTERS * figure.get_figwidth()))
    figure.suptitle("\n".join(filter(None, [lines, figure.get_suptitle()])), fontsize="medium")


def cell_in(other: xr.Dataset, here: xr.Dataset) -> xr.Dataset | None:
    """The part of `other` at the values that have been selected in `here`, if it has results."""
    wanted = {n: at.item() for n, at in here.coords.items() if n in other.dims and not at.ndim}
    if not all(value in other.indexes[name] for name, value in wanted.items()):
        return None
    part = other.sel(wanted)
    return part if (part["status"] == Status.DONE).any() else None


def title_of(dataset: xr.Dataset, selection: Selection, letters: int = 60) -> str:
    """A panel's title. It gives its labels, or else n and lam, and what varies."""
    labels = {name: value for name, value in selection.items() if isinstance(value, str)}
    words = [_in_words(name, label) for name, label in labels.items()]
    values = [
        equation(name, value)
        for name, value in selection.items()
        if name not in labels and (dataset.sizes[name] > 1 or (name in ("n", "lam") and not labels))
    ]
    return _in_lines([*words, *values], letters)


def _in_words(name: str, label: str) -> str:
    if name == "parameter":
        return "growth rate" if label == GROWTH_RATE else f"parameter {symbol(label)}"
    return literal(label) if name == "design" else f"{name} = {literal(label)}"


def _in_lines(items: Sequence[str], letters: int) -> str:
    """Join items with commas, in lines of about so many letters. Mathematics is never cut."""

    def length(text: str) -> int:
        text = re.sub(r"(?<!\\)\$.*?\$", "xxx", text)
        return len(text) + sum(letter.isupper() or letter in "mw" for letter in text)

    lines: list[str] = []
    for item in items:
        if lines and length(joined := f"{lines[-1]}, {item}") <= letters:
            lines[-1] = joined
        elif item.startswith("$"):
            lines.append(item)
        else:  # An escaped dollar sign must stay in one piece.
            wrapped = textwrap.wrap(item.replace(r"\$", "\0"), letters * len(item) // length(item))
            lines += [line.replace("\0", r"\$") for line in wrapped]
    return "\n".join(lines)
