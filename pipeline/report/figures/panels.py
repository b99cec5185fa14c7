"""What all figures share: the choice of axes, the panels, the labels and the colours."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from engine import InputError
from engine.arrays import Floats
from engine.errors import spelling
from pipeline.store.layout import Status

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MOST_PANELS = 24  # six rows of four, which is about a page

_SYMBOLS = {
    "lam": r"\lambda",
    "mu": r"\mu",
    "alpha": r"\alpha",
    "rho": r"\rho",
    "t_max": r"t_{\max}",
    "x0": "x_0",
}
_SHORT_NAMES = {
    "p": "detection probability",
    "lam": "birth rate",
    "t_max": "end of study",
    "x0": "starting population",
}

# The coordinates of one panel, for xarray's `sel`.
Selection = dict[str, float | str]


class ReportFigure(NamedTuple):
    """A figure of a report, with its caption and a name for its files."""

    name: str
    caption: str
    figure: Figure


def symbol(name: str) -> str:
    """The name of an axis or a parameter, typeset as mathematics if it has a symbol."""
    if name[0] == "t" and name[1:].isdigit():
        return rf"$t_{{{name[1:]}}}/t_{{\max}}$"
    return f"${_SYMBOLS.get(name, name)}$" if name in _SYMBOLS or len(name) == 1 else name


def axis_label(dataset: xr.Dataset, name: str) -> str:
    """The label of an axis: its meaning in words, and then its symbol."""
    words = dataset[name].attrs.get("long_name", "").partition(" as ")[0].removesuffix(" lam − mu")
    return f"{_SHORT_NAMES.get(name, words)}, {symbol(name)}"


def wrap_label(label: str) -> str:
    """The label in lines that are short enough to stand beside one row of panels."""
    return label if "$" in label else textwrap.fill(label, 28)


def literal(text: str) -> str:
    """Escape a user's text. Matplotlib typesets $this$, and hides labels like _this."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def varying(dataset: xr.Dataset) -> list[str]:
    """The axes with more than one value, the longest first."""
    names = [str(name) for name in dataset["status"].dims if dataset.sizes[name] > 1]
    return sorted(names, key=lambda name: -dataset.sizes[name])


def short_axes(dataset: xr.Dataset, x: str) -> list[str]:
    """The varying axes other than `x` that can have a colour for each of their values."""
    return [name for name in varying(dataset) if name != x and dataset.sizes[name] <= len(COLOURS)]


def choose_axis(
    dataset: xr.Dataset, asked: str | None, preferred: Sequence[str], taken: str = ""
) -> str:
    """The axis asked for, or else the longest. A preferred axis counts four times its length."""
    names = [str(name) for name in dataset["status"].dims if name != taken]
    if asked is not None:
        return spelling(asked, names, "axis")
    if not names:
        raise InputError(
            "this dataset has too few axes left to plot. Select with lists, as in .sel(p=[0.5])."
        )
    # The 0.9 keeps a preferred axis with one value from beating another with two.
    return max(
        names, key=lambda name: (dataset.sizes[name] - 0.9) * (4 if name in preferred else 1)
    )


def panels(
    dataset: xr.Dataset,
    drawn: Sequence[str],
    x_label: str,
    y_label: str,
    *,
    share_y: bool = False,
    most: int = MOST_PANELS,
) -> tuple[Figure, Iterator[tuple[Axes, Selection]]]:
    """A figure with a panel for each combination of the axes not `drawn` that has a result.

    Beyond `most` combinations, an evenly spread sample is shown. Each panel is returned with
    the selection that it is to show.
    """
    every, y_label = selections(dataset, drawn), wrap_label(y_label)
    shown = [every[round(i)] for i in np.linspace(0, len(every) - 1, min(len(every), most))]
    count = max(len(shown), 1)
    columns = count if count <= 3 else 3 if count in (5, 6, 9) else 4
    rows = math.ceil(count / columns)
    width, height = (4.6, 3.2) if count == 1 else (3.1, 2.6) if rows == 1 else (2.5, 1.9)
    figure = Figure(figsize=(width * columns + 1, height * rows + 0.4), layout="constrained")
    grid = figure.subplots(rows, columns, sharey=share_y, squeeze=False).ravel()
    if count == 1:
        grid[0].set(xlabel=x_label, ylabel=y_label)
    else:
        figure.supxlabel(x_label, fontsize="medium")
        figure.supylabel(y_label, fontsize="medium")
    if len(shown) < len(every):
        figure.suptitle(f"{len(shown)} of {len(every):,} panels", fontsize="medium")
    if not shown:
        grid[0].text(0.5, 0.5, "nothing computed yet", ha="center", transform=grid[0].transAxes)
    for unused in grid[count:]:
        unused.remove()
    for axes, selection in zip(grid, shown, strict=False):
        despine(axes)
        axes.tick_params(labelsize="small")
        axes.set_title(title_of(dataset, selection), fontsize="medium")
    return figure, zip(grid, shown, strict=False)


def single_panel(x_label: str, y_label: str, height: float = 3.6) -> tuple[Figure, Axes]:
    """A figure with one panel."""
    figure = Figure(figsize=(6.4, height), layout="constrained")
    return figure, despine(figure.add_subplot(xlabel=x_label, ylabel=y_label))


def despine(axes: Axes) -> Axes:
    """Remove the top and the right of a panel's frame."""
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def draw_band(axes: Axes, x: Floats, low: Floats, high: Floats, alpha: float, label: str) -> None:
    """Shade the area between two curves."""
    axes.fill_between(x, low, high, color=COLOURS[0], alpha=alpha, linewidth=0, label=label)


def note_missing_band(axes: Axes) -> None:
    """Say why a panel has no band of simulated counts."""
    axes.text(0.03, 0.9, "no band: these paths cannot be simulated", transform=axes.transAxes)


def contour_levels(density: Floats, probabilities: Sequence[float]) -> Floats:
    """The densities at the edges of the highest-density regions with these probabilities."""
    ranked = np.sort(density, axis=None)[::-1]
    return np.asarray(ranked[ranked.cumsum().searchsorted(ranked.sum() * np.array(probabilities))])


def add_legend(figure: Figure, *, ranked: bool = True) -> None:
    """Add one legend for all panels. Unless it is `ranked`, it follows the order of drawing."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        ordered = sorted(entries, key=_rank) if ranked else list(entries)
        handles = [entries[label] for label in ordered]
        figure.legend(handles, ordered, loc="outside right center", frameon=False)


def _rank(label: str) -> tuple[bool, float]:
    """Labels that are symbols come first, and those like 'n = 2' are ordered by their value."""
    return not label.startswith("$"), float(label.partition(" = ")[2] or 0)


def save_figure(figure: Figure, stem: Path) -> tuple[Path, Path]:
    """Save a figure as PNG and as PDF, and return the two paths."""
    png, pdf = (stem.with_name(f"{stem.name}.{suffix}") for suffix in ("png", "pdf"))
    figure.savefig(png, dpi=160)
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse the default, Type 3
        figure.savefig(pdf)
    return png, pdf


def scale_x(axes: Axes, values: xr.DataArray) -> None:
    """Use a log scale for a wide geometric sequence, and whole ticks for whole numbers."""
    numbers = values.values
    if (
        len(numbers) > 3
        and numbers[0] > 0
        and np.median(numbers) < numbers[-1] / 8 > 10 * numbers[0]
        and np.ptp(np.diff(np.log(numbers))) < 0.5
    ):
        axes.set_xscale("log")
    elif numbers.dtype.kind == "i":
        axes.locator_params(axis="x", integer=True)


def marker(points: int) -> str:
    """Few points are marked, so that nobody takes the line between them for data."""
    return "o" if points <= 25 else ""


def cell_in(other: xr.Dataset, here: xr.Dataset) -> xr.Dataset | None:
    """The part of `other` at the values that have been selected in `here`, if it has results."""
    wanted = {
        name: here[name].item()
        for name in here.coords
        if name in other.dims and not here[name].ndim
    }
    if not all(value in other.indexes[name] for name, value in wanted.items()):
        return None
    part = other.sel(wanted)
    return part if (part["status"] == Status.DONE).any() else None


def selections(dataset: xr.Dataset, drawn: Sequence[str]) -> list[Selection]:
    """The combinations of the axes not `drawn` that have a result."""
    done = (dataset["status"] == Status.DONE).any(list(drawn))
    return [
        {str(name): done[name].values[i] for name, i in zip(done.dims, index, strict=True)}
        for index in np.argwhere(done.values)
    ]


def title_of(dataset: xr.Dataset, selection: Selection) -> str:
    """A panel's title. It gives the design or parameter, or else n and lam, and what varies."""
    labels = {name: value for name, value in selection.items() if isinstance(value, str)}
    words = [
        symbol(text) if name == "parameter" else literal(text) for name, text in labels.items()
    ]
    values = ", ".join(
        f"{symbol(name)} = {value:g}"
        for name, value in selection.items()
        if name not in labels and (dataset.sizes[name] > 1 or (name in ("n", "lam") and not labels))
    )
    return ": ".join(filter(None, [*words, values]))
