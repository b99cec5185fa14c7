"""Figures of a study: its summaries beside their predictions."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, spelling
from popdesign.pipeline.report.figures.style import COLOURS, add_legend, literal
from popdesign.pipeline.report.figures.sweep import curves
from popdesign.pipeline.report.figures.sweep.panels import choose_axis, numbered, varying

_USUAL = "median_absolute_error"  # which a store of an earlier release may lack
_MARKERS = "osDPX"
_MOST_NUMBERED = 8  # values of x at which there is room to write each point's share


def plot_study(results: xr.Dataset, variable: str | None = None, x: str | None = None) -> Figure:
    """Plot a summary of a simulation study, beside what the Fisher information predicts.

    Each design has its own colour. Bars span two Monte Carlo standard errors on each side, and
    dashed lines are the predictions. Rings mark approximate predictions among exact ones.
    A summary that leaves some replicates out has an open marker, with the share that it rests on.
    A triangle at the edge is an infinite value.

    Args:
        results: The results of a `study` sweep, or a selection from them.
        variable: The summary. 'median_absolute_error', the default, and 'median_bias' use every
            replicate. The others are 'rmse', 'bias', 'coverage', 'wald_coverage',
            'region_coverage', 'area' and 'area_ratio'. Areas are compared with those of equal
            spacing, or else of the last design. Where the growth rate is of interest, the first
            four also come with the prefix `growth_rate_`.
        x: The horizontal axis. By default it is p, unless another axis has far more values. If no
            axis varies, the designs stand side by side.

    Returns:
        A matplotlib figure, with a panel for each parameter and each combination of the other axes,
        up to 24.

    Raises:
        InputError: If the results are not those of a study, or the summary or axis is unknown.

    Examples:
        >>> import popdesign
        >>> grid = {"n": 2, "lam": 1, "x0": 10}
        >>> sweep = {"kind": "study", "replicates": 5, "area": False, "grid": grid}
        >>> results = popdesign.run_sweep(sweep, name="study", progress=False)
        >>> figure = popdesign.plot_study(results)
        >>> [label.get_text() for label in figure.axes[0].get_xticklabels()]
        ['optimal', 'equal']
    """
    results = with_dimensions(results)
    summaries = [
        str(n) for n in results if f"{n}_error" in results and "replicate" not in results[n].dims
    ]
    variable = spelling(variable or (_USUAL if _USUAL in results else "rmse"), summaries, "summary")
    label = results[variable].attrs["long_name"]
    if variable == "area_ratio":
        results = against_reference(results)
        label = f"median ratio of the area to that of {literal(results['versus'].item())}"
    x = choose_axis(results, x, ["p"]) if x or varying(results) else None
    results = numbered(results, x)
    facets = ["parameter"] if "parameter" in results[variable].dims else []
    shares = results.get(f"{variable}_share", xr.ones_like(results[variable]))
    results, partial = results.assign(share=shares), shares.values[shares.values < 1]
    figure, each = curves.panels_along(results, [x] if x else [], label, *facets)
    for axes, here in each:
        _draw_summary(axes, curves.in_grid(here) if x else here, variable, x)
    if partial.size:
        label = f"rests on {percentages(partial)}\nof the replicates"
        figure.axes[-1].plot([], [], "o", color="0.4", markerfacecolor="white", ms=4, label=label)
    add_legend(figure, ranked=False)
    return figure


def against_reference(results: xr.Dataset) -> xr.Dataset:
    """Select the ratios to the reference design, which is equal spacing or else the last."""
    if "versus" in results.dims:
        names = results["versus"].values.tolist()
        results = results.sel(versus="equal" if "equal" in names else names[-1])
    return results


def design_style(index: int) -> dict[str, Any]:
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
    is_computed = not variable.endswith(("bias", "coverage"))
    approximate = here["approximate"].broadcast_like(here["design"]) & is_computed
    if variable == "area_ratio":
        approximate = approximate | approximate.sel(design=here["versus"].item(), drop=True)
    for i, name in enumerate(names):
        own, style = here.sel(design=name), design_style(designs.index(name))
        positions = here[x].values if x else np.array([i])
        expected = np.atleast_1d(predicted.sel(design=name))
        before = set(axes.get_children())
        _draw_points(axes, positions, own, variable, style, literal(name) if x else None)
        inches = (i - (len(names) - 1) / 2) / 20 * bool(x)  # so that none hides another
        shift = ScaledTranslation(inches, 0, axes.figure.dpi_scale_trans)
        for part in set(axes.get_children()) - before:
            part.set_transform(part.get_transform() + shift)
        curves.mark_approximate(axes, positions, expected, approximate.sel(design=name))
        if not x:
            positions, expected = i + np.array([-0.3, 0.3]), np.repeat(expected, 2)
        axes.plot(positions, expected, "_--" if x else "--", color=style["color"], linewidth=1)
    label = "nominal level" if prediction == "coverage" else "predicted"
    axes.plot([], [], "--", color="0.4", linewidth=1, label=label)
    if is_computed:
        curves.scale_values(axes, np.append(here[variable], predicted))
    if variable == "area_ratio":  # or a ratio of 1.00001 would fill the panel
        axes.update_datalim([(0, 0.95), (0, 1.05)], updatex=False)
    axes.autoscale_view()
    if variable.endswith(("error", "rmse", "area")) and axes.get_yscale() != "log":
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    if not x:
        angle, side = (35, "right") if len("".join(names)) > 24 else (0, "center")
        axes.set_xticks(range(len(names)), map(literal, names), rotation=angle, ha=side)
        axes.set_xlim(-0.6, len(names) - 0.4)


def _draw_points(
    axes: Axes, x: Floats, own: xr.Dataset, variable: str, style: dict[str, Any], label: str | None
) -> None:
    value, share, colour = np.atleast_1d(own[variable]), np.atleast_1d(own["share"]), style["color"]
    finite = np.where(np.isfinite(value), value, np.nan)
    low, high = _interval(own, variable, finite)
    bars = np.nan_to_num([finite - low, high - finite], posinf=0).clip(0)
    axes.errorbar(x, finite, bars, ls="", ms=4, label=label, **style)
    if (is_endless := np.isinf(high) & np.isfinite(value)).any():
        place = axes.get_xaxis_transform()
        axes.vlines(x[is_endless], 0, 1, colour, ":", transform=place)
        axes.plot([], [], ":", color="0.4", label="error without a bound")
    curves.mark_infinite(axes, x, value, colour)
    if (is_partial := (share < 1) & np.isfinite(value)).any():
        axes.plot(x[is_partial], value[is_partial], ls="", ms=4, mfc="white", zorder=3, **style)
    side = "left" if COLOURS.index(colour) % 2 else "right"  # so that neighbours' do not collide
    for i in np.flatnonzero(is_partial) if len(x) <= _MOST_NUMBERED else ():
        text = f"  {percentages(share[i])}  "
        axes.text(x[i], value[i], text, size="x-small", ha=side, va="center", c=colour)


def _interval(own: xr.Dataset, variable: str, value: Floats) -> tuple[Floats, Floats]:
    """Two standard errors on each side. A coverage gets Wilson's interval, which ends by 1."""
    if variable.endswith("coverage"):
        count = np.atleast_1d(own["replicates"] * own["share"])
        centre, reach = count * value + 2, 2 * np.sqrt(count * value * (1 - value) + 1)
        return (centre - reach) / (count + 4), (centre + reach) / (count + 4)
    reach = 2 * np.atleast_1d(own[f"{variable}_error"])
    return np.maximum(value - reach, -np.inf if variable.endswith("bias") else 0), value + reach


def percentages(shares: Floats) -> str:
    """Their range. It is rounded down, so that only all are 100%."""
    ends = (f"{int(100 * end(shares) + 1e-9)}%" for end in (np.nanmin, np.nanmax))
    return " to ".join(dict.fromkeys(ends))
