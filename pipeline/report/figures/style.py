"""What all figures share: colours, symbols, legends and saving. None of it needs xarray."""

import re
from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from engine.arrays import Floats

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")

_SYMBOLS = {
    "lam": r"\lambda",
    "mu": r"\mu",
    "alpha": r"\alpha",
    "rho": r"\rho",
    "t_max": r"t_{\max}",
    "x0": "x_0",
}


def symbol(name: str) -> str:
    """The name of an axis or a parameter, typeset as mathematics if it has a symbol."""
    if name[0] == "t" and name[1:].isdigit():
        return rf"$t_{{{name[1:]}}}/t_{{\max}}$"
    return f"${_SYMBOLS.get(name, name)}$" if name in _SYMBOLS or len(name) == 1 else name


def literal(text: str) -> str:
    """Escape a user's text. Matplotlib typesets $this$, and hides labels like _this."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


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
    number = re.fullmatch(r".* = ([\d.]+(e[-+]\d+)?)", label)
    is_curve = label.startswith("$") or " = " in label
    return not is_curve, float(number[1]) if number and number[1].count(".") < 2 else 0.0


def save_figure(figure: Figure, stem: Path) -> tuple[Path, Path]:
    """Save a figure as PNG and as PDF, and return the two paths."""
    png, pdf = (stem.with_name(f"{stem.name}.{suffix}") for suffix in ("png", "pdf"))
    figure.savefig(png, dpi=160)
    layout = figure.get_layout_engine()
    figure.set_layout_engine("none")  # The figure has just been laid out.
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse the default, Type 3
        figure.savefig(pdf)
    figure.set_layout_engine(layout)
    return png, pdf


def marker(points: int) -> str:
    """Few points are marked, so that nobody takes the line between them for data."""
    return "o" if points <= 25 else ""
