"""What all figures share: colours, symbols, legends and saving. None of it needs xarray."""

import io
import re
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from popdesign.engine.arrays import Floats

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
FAILED_COLOUR = "#C00000"
# The probability that each of three nested regions holds, and the depth of its colour.
_NESTED = ((0.95, 0.15), (0.8, 0.35), (0.5, 0.6))

_SYMBOLS = {
    "lam": r"\lambda",
    "mu": r"\mu",
    "alpha": r"\alpha",
    "rho": r"\rho",
    "t_max": r"t_{\max}",
    "x0": "x_0",
}


class Plot(Figure):
    """A figure that shows itself in a notebook, whether or not pyplot has been set up there."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def savefig(self, *args: Any, **options: Any) -> None:
        """Save with TrueType fonts, since journals refuse the default, Type 3."""
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(png := io.BytesIO(), format="png")
        return png.getvalue()


def symbol(name: str) -> str:
    """The name of an axis or a parameter, typeset as mathematics if it has a symbol."""
    if name[0] == "t" and name[1:].isdigit():
        return rf"$t_{{{name[1:]}}}/t_{{\max}}$"
    return f"${_SYMBOLS.get(name, name)}$" if name in _SYMBOLS or len(name) == 1 else literal(name)


def literal(text: str) -> str:
    """Escape a user's text. Matplotlib typesets $this$, and hides labels like _this."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def single_panel(x_label: str, y_label: str, height: float = 3.6) -> tuple[Figure, Axes]:
    """A figure with one panel."""
    figure = Plot(6.4, height)
    return figure, despine(figure.add_subplot(xlabel=x_label, ylabel=y_label))


def despine(axes: Axes) -> Axes:
    """Remove the top and the right of a panel's frame, and write its ticks in full."""
    axes.ticklabel_format(useOffset=False)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def tint(depth: float) -> tuple[float, float, float]:
    """The first colour, made paler. It is opaque, so nested areas keep the colours of the key."""
    red, green, blue = (1 - depth * (1 - part) for part in to_rgb(COLOURS[0]))
    return red, green, blue


def draw_band(axes: Axes, x: Floats, low: Floats, high: Floats, depth: float, label: str) -> None:
    """Shade the area between two curves."""
    axes.fill_between(x, low, high, color=tint(depth), linewidth=0, label=label)


def note_missing_band(axes: Axes) -> None:
    """Say why a panel has no band of simulated counts."""
    axes.text(0.03, 0.9, "no band: these paths cannot be simulated", transform=axes.transAxes)


def draw_contours(axes: Axes, x: Floats, y: Floats, density: Floats, label: str) -> None:
    """Shade and outline the regions of highest density. `label` has a place for their level."""
    ranked = np.sort(density, axis=None)[::-1]
    for probability, depth in _NESTED:
        edge = ranked[ranked.cumsum().searchsorted(probability * ranked.sum())]
        axes.contourf(x, y, density.T, [edge, 2 * ranked[0]], colors=[tint(depth)], zorder=0.5)
        axes.contour(x, y, density.T, [edge], colors=COLOURS[0], linewidths=0.7, zorder=0.6)
        name = label.format(f"{probability:.0%}")
        axes.fill([], [], facecolor=tint(depth), edgecolor=COLOURS[0], linewidth=0.7, label=name)


def add_legend(figure: Figure, *, ranked: bool = True) -> None:
    """Add one legend for all panels. Unless it is `ranked`, it follows the order of drawing."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        ordered = sorted(entries, key=_rank) if ranked else list(entries)
        handles = [entries[label] for label in ordered]
        legend = figure.legend(handles, ordered, loc="outside right center", frameon=False)
        # Figures leave it an inch, and a wider one must not squeeze the panels.
        inches = legend.get_window_extent().width / figure.dpi
        figure.set_figwidth(figure.get_figwidth() + max(inches - 1, 0))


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
    figure.savefig(pdf)
    figure.set_layout_engine(layout)
    return png, pdf


def markers(values: Floats) -> dict[str, Any]:
    """Few points are marked, so that nobody takes the line between them for data.

    Of many, only those are marked that a line would not show, having no neighbour.
    """
    is_drawn = np.pad(np.isfinite(values), 1)
    is_alone = is_drawn[1:-1] & ~is_drawn[:-2] & ~is_drawn[2:]
    if is_drawn.sum() <= 25:
        return {"marker": "o"}
    return {"marker": "o", "markevery": is_alone.tolist()} if is_alone.any() else {}
