"""The picture of a design: the counts to expect, and the visits in their windows."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popdesign.engine.arrays import Floats
from popdesign.engine.dates import Calendar
from popdesign.engine.design.diagnostics.risks import seeded_paths
from popdesign.engine.design.result import Design
from popdesign.engine.errors import InputError
from popdesign.engine.information.spec import in_words
from popdesign.pipeline.report.figures import style
from popdesign.pipeline.report.figures.style import COLOURS

_POINTS = 120  # enough along the time axis for the curves to look smooth
_BANDS = ((0.95, 0.15), (0.5, 0.4))  # each band's probability, and the depth of its colour
# A quantile of whole numbers makes a jagged curve. The mean of nearby quantiles is smooth.
_NEIGHBOURS = np.linspace(-0.01, 0.01, 21)


def plot_design(
    design: Design,
    *,
    windows: Floats | None = None,
    calendar: Calendar | None = None,
    time_unit: str | None = None,
) -> Figure:
    """Plot the counts to expect under a design, above its visits and their sampling windows.

    The upper panel shows the expected count, in bands that hold the middle 50% and 95% of simulated
    counts. The lower panel has a row for each visit. If the design has an `interest`, a title
    names it.

    Args:
        design: The result of `optimal_design`.
        windows: The earliest and latest time of each visit, a row each. By default they are
            `design.windows()`.
        calendar: The start date and the unit, for the label of the time axis.
        time_unit: The unit for that label, if there is no calendar.

    Returns:
        A matplotlib figure.

    Examples:
        >>> import popdesign
        >>> design = popdesign.optimal_design(popdesign.PureBirth(lam=2), n=2, p=0.9)
        >>> counts, visits = popdesign.plot_design(design, time_unit="years").axes
        >>> counts.get_ylabel(), visits.get_ylabel(), visits.get_xlabel()
        ('count', 'visit', 'time (years)')
    """
    windows = design.windows() if windows is None else windows
    strip = min(0.3 + 0.16 * len(design.times), 2.2)
    figure = style.Plot(7.2, 3.4 + strip)
    above, below = map(style.despine, figure.subplots(2, sharex=True, height_ratios=[2.8, strip]))
    # A population that dies out early would be squeezed into a corner.
    end = min(design.request.t_max, 2 * windows.max()) or design.request.t_max
    _draw_counts(above, design, end)
    _draw_visits(below, design.times, windows)
    above.vlines(design.times, 0, 1, COLOURS[1], ":", transform=above.get_xaxis_transform())
    below.set(xlim=(0, 1.02 * end), xlabel=f"time ({time_unit})" if time_unit else "time")
    if calendar:
        below.set_xlabel(f"{calendar.unit} since {calendar.start:%Y-%m-%d}")
    if interest := design.request.interest:
        above.set_title(f"Design for {in_words(interest)}")
    style.add_legend(figure)
    return figure


def _draw_counts(axes: Axes, design: Design, end: float) -> None:
    request, times = design.request, np.union1d(np.linspace(0, end, _POINTS), design.times)
    axes.set_ylabel("count")
    try:
        paths = seeded_paths(request.study(times))
    except InputError:
        style.note_missing_band(axes)
        return
    for probability, depth in _BANDS:
        levels = np.add.outer([(1 - probability) / 2, (1 + probability) / 2], _NEIGHBOURS)
        low, high = np.quantile(paths.counts, levels, axis=0).mean(axis=1)
        style.draw_band(axes, times, low, high, depth, f"middle {probability:.0%}")
    axes.plot(
        times,
        request.timeline.counts_at(times).p * paths.sizes.mean(axis=0),
        color=COLOURS[0],
        label="expected count",
    )
    axes.set_ylim(bottom=0)


def _draw_visits(axes: Axes, times: Floats, windows: Floats) -> None:
    rows = np.arange(1, len(times) + 1)
    low, high = windows.T
    axes.barh(rows, high - low, 0.6, low, color=COLOURS[1], alpha=0.3, label="window")
    axes.plot(times, rows, "o", color=COLOURS[1], markersize=4.5, label="visit", clip_on=False)
    axes.set(ylabel="visit", ylim=(len(times) + 0.6, 0.4), yticks=rows[:: -(-len(rows) // 12)])
