"""A study's summaries that use every replicate, and the share that each of the others rests on.

All follow from what every study stores, so the cells of any release get them.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from engine.arrays import Floats
from engine.inference.studies import summaries as monte_carlo
from engine.inference.studies.growth import settles_growth
from engine.inference.studies.refits import Outcome
from sweeps.kinds.base import Dimension, Variable
from sweeps.kinds.codes import Mask
from sweeps.kinds.study_results import measured

_GROWTH = "growth_rate_"
_PARTIAL = (
    *("bias", "rmse", "coverage", "wald_coverage", "region_coverage", "area", "area_ratio"),
    *(f"{_GROWTH}bias", f"{_GROWTH}rmse"),
)


def with_medians(summaries: Sequence[Variable]) -> list[Variable]:
    """The medians, which lead, then these summaries, and then their shares."""
    by_name, medians = {variable.name: variable for variable in summaries}, []
    for prefix, of in (("", ""), (_GROWTH, " of the growth rate")):
        if rmse := by_name.get(f"{prefix}rmse"):
            name, words = f"{prefix}median_absolute_error", f"median absolute error{of}"
            medians += [
                *measured(name, words, rmse.dimensions),
                Variable(f"{name}_predicted", f"predicted {words}", rmse.dimensions),
                *measured(f"{prefix}median_bias", f"median bias{of}", rmse.dimensions),
            ]
    shares = [
        Variable(f"{v.name}_share", f"share of the replicates in the {v.long_name}", _designs(v))
        for v in summaries
        if v.name in _PARTIAL
    ]
    first, last = ([v._replace(is_derived=True) for v in some] for some in (medians, shares))
    return [*first, *summaries, *last]


def derived(values: Mapping[str, Floats]) -> dict[str, Floats]:
    """The medians and the shares, from variables with a row for each cell."""
    outcome = values["outcome"]  # by cell, design and replicate
    is_made, is_settled = ~np.isnan(outcome), outcome <= Outcome.BOUNDARY
    used = dict.fromkeys(("bias", "rmse"), is_settled)
    used |= dict.fromkeys(("coverage", "region_coverage"), outcome < Outcome.FAILED)
    used["wald_coverage"] = outcome == Outcome.INTERIOR
    misses = values["estimate"] - values["truth"][:, None, None]
    found = _medians("", misses, is_made[..., None], is_settled[..., None], values)
    if "area" in values:
        used["area"] = ~np.isnan(values["region_area"])
        pairs = ~np.isnan(monte_carlo.ratios(values["region_area"].swapaxes(1, 2)))
        shared = is_made[:, :, None] & is_made[:, None]
        found["area_ratio_share"] = _share(np.moveaxis(pairs, 1, -1), shared)
    if f"{_GROWTH}rmse" in values:
        truth, predicted = values[f"{_GROWTH}truth"], values[f"{_GROWTH}rmse_predicted"]
        is_settled = settles_growth(outcome, values["counts"], values["matrix"], predicted)
        # A cell that had left the grid before the growth rate was asked for has none.
        has_growth = is_made & ~np.isnan(truth)[:, None, None]
        misses = values[f"{_GROWTH}estimate"] - truth[:, None, None]
        found |= _medians(_GROWTH, misses, has_growth, is_settled, values)
        share = _share(is_settled, has_growth)
        found |= {f"{_GROWTH}bias_share": share, f"{_GROWTH}rmse_share": share}
    return found | {f"{name}_share": _share(mask, is_made) for name, mask in used.items()}


def _medians(
    prefix: str, misses: Floats, is_made: Mask, is_settled: Mask, values: Mapping[str, Floats]
) -> dict[str, Floats]:
    """Fits start from the truth, so one that is arbitrary may look good. It counts as the worst.

    So does every estimate of what the design cannot identify, even where bounds end the ridge.
    """
    predicted = values[f"{prefix}rmse_predicted"]
    is_arbitrary = is_made & (~is_settled | np.isinf(predicted)[:, :, None])
    samples = np.moveaxis(np.where(is_arbitrary, np.inf, misses), 2, 0)
    size, bias = monte_carlo.median(np.abs(samples)), monte_carlo.worst_median(samples)
    name = f"{prefix}median_absolute_error"
    return {
        name: size.value,
        f"{name}_error": size.error,
        f"{name}_predicted": monte_carlo.normal_reach(0.5) * predicted,
        f"{prefix}median_bias": bias.value,
        f"{prefix}median_bias_error": bias.error,
    }


def _share(is_used: Mask, is_made: Mask) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.asarray((is_used & is_made).sum(axis=-1) / is_made.sum(axis=-1))


def _designs(variable: Variable) -> tuple[Dimension, ...]:
    return tuple(dimension for dimension in variable.dimensions if dimension.name != "parameter")
