"""Figures of a study: its summaries beside their predictions."""

from typing import TypedDict

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from engine import InputError
from engine.errors import spelling
from pipeline.report.figures.approximate import approximate_cells, mark_approximate
from pipeline.report.figures.panels import (
    axis_label,
    choose_axis,
    faceted,
    numbered,
    panels,
    scale_x,
    varying,
)
from pipeline.report.figures.style import COLOURS, add_legend, literal

_MARKERS = "osD^v"


class Style(TypedDict):
    """How matplotlib draws the points of one design."""

    color: str
    marker: str


def plot_study(results: xr.Dataset, variable: str = "rmse", x: str | None = None) -> Figure:
    """Plot a summary of a simulation study, beside what the Fisher information predicts.

    Each design has its own colour. Bars span two Monte Carlo standard errors on each side, and
    dashed lines are the predictions. Rings mark approximate predictions among exact ones.

    Args:
        results: The results of a `study` sweep, or a selection from them.
        variable: The summary: 'rmse', 'bias', 'coverage', 'wald_coverage', 'region_coverage',
            'area' or 'area_ratio'. Areas are compared with those of equal spacing, or else of the
            last design. Where the growth rate is of interest, there are also 'growth_rate_rmse'
            and 'growth_rate_bias'.
        x: The horizontal axis. By default it is p, unless another axis has far more values. If no
            axis varies, the designs stand side by side.

    Returns:
        A matplotlib figure, with a panel for each parameter and each combination of the other axes,
        up to 24.

    Raises:
        InputError: If the results are not those of a study, or the summary or axis is unknown.

    Examples:
        >>> import popdesign
        >>> from pathlib import Path
        >>> text = '''
        ... kind: study
        ... replicates: 5
        ... area: false
        ... grid: {n: 2, lam: 1, x0: 10}
        ... '''
        >>> _ = Path("results.yaml").write_text(text)
        >>> results = popdesign.run_sweep("results.yaml", progress=False)
        >>> figure = popdesign.plot_study(results, "rmse")
        >>> [label.get_text() for label in figure.axes[0].get_xticklabels()]
        ['optimal', 'equal']
    """
    results = with_dimensions(results)
    summaries = [
        str(n) for n in results if f"{n}_error" in results and "replicate" not in results[n].dims
    ]
    variable = spelling(variable, summaries, "summary")
    label = results[variable].attrs["long_name"]
    if variable == "area_ratio":
        results = against_reference(results)
        label = f"median ratio of the area to that of {literal(results['versus'].item())}"
    x = choose_axis(results, x, ["p"]) if x or varying(results) else None
    results = numbered(results, x)
    facets = ["parameter"] if "parameter" in results[variable].dims else []
    figure, each = panels(
        faceted(results, *facets), [x] if x else [], axis_label(results, x) if x else "", label
    )
    results = results.assign(approximate=approximate_cells(results))
    for axes, selection in each:
        _draw_summary(axes, results.sel(selection), variable, x)
    add_legend(figure, ranked=False)
    return figure


def against_reference(results: xr.Dataset) -> xr.Dataset:
    """Select the ratios to the reference design, which is equal spacing or else the last."""
    if "versus" in results.dims:
        names = results["versus"].values.tolist()
        results = results.sel(versus="equal" if "equal" in names else names[-1])
    return results


def design_style(index: int) -> Style:
    """A design's colour and marker. Both differ, to tell designs apart in grey too."""
    return {"color": COLOURS[index % len(COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def with_dimensions(results: xr.Dataset) -> xr.Dataset:
    """Restore the dimensions `design` and `parameter`, if a selection has dropped them."""
    if "estimate" not in results:
        raise InputError("these are not the results of a study. Give those of 'kind: study'.")
    lost = [name for name in ("design", "parameter") if name not in results.dims]
    return results.expand_dims(lost).assign(status=results["status"]) if lost else results


def _draw_summary(axes: Axes, here: xr.Dataset, variable: str, x: str | None) -> None:
    names = designs = here["design"].values.tolist()
    if variable == "area_ratio":
        names = [name for name in names if name != here["versus"].item()] or names
    prediction = "coverage" if variable.endswith("coverage") else variable
    predicted = here.get(f"{prediction}_predicted", 0 * here[variable])
    predicted = predicted.broadcast_like(here[variable])
    # A bias of 0 and the nominal coverage are predicted by no method.
    approximate = here["approximate"] & (not variable.endswith(("bias", "coverage")))
    if variable == "area_ratio":
        approximate = approximate | approximate.sel(design=here["versus"].item(), drop=True)
    for i, name in enumerate(names):
        value, error, expected = (
            np.atleast_1d(array.sel(design=name).where(np.isfinite))
            for array in (here[variable], here[f"{variable}_error"], predicted)
        )
        positions, style = here[x].values if x else np.array([i]), design_style(designs.index(name))
        label = literal(name) if x else None
        bars = axes.errorbar(positions, value, 2 * error, ls="", ms=4, label=label, **style)
        for part in bars.get_children() if x else ():  # shifted, so that none hides another
            inches = (i - (len(names) - 1) / 2) / 25
            shift = ScaledTranslation(inches, 0, axes.figure.dpi_scale_trans)
            part.set_transform(axes.transData + shift)
        mark_approximate(axes, positions, expected, approximate.sel(design=name))
        if not x:
            positions, expected = i + np.array([-0.3, 0.3]), np.repeat(expected, 2)
        axes.plot(positions, expected, "--", color=style["color"], linewidth=1)
    axes.plot([], [], "--", color="0.4", linewidth=1, label="predicted")
    sizes = np.append(here[variable], predicted)
    sizes = sizes[np.isfinite(sizes)]
    if variable.endswith(("rmse", "area")) and sizes.size and 0 < 20 * sizes.min() < sizes.max():
        axes.set_yscale("log")
    if x:
        scale_x(axes, here[x])
    else:
        angle, side = (35, "right") if len("".join(names)) > 24 else (0, "center")
        axes.set_xticks(range(len(names)), map(literal, names), rotation=angle, ha=side)
        axes.set_xlim(-0.6, len(names) - 0.4)
