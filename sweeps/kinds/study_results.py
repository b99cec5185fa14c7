"""The variables of a study, and which replicates enter which summary."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.cautions import CautionKind
from popdesign.engine.inference.studies import summaries as monte_carlo
from popdesign.engine.inference.studies.refits import Outcome
from popdesign.engine.inference.studies.summaries import determines_growth, growth_estimates
from popdesign.engine.information.base import Experiment
from popdesign.engine.models.growth import GROWTH_RATE, growth_rate
from popdesign.sweeps.kinds import codes
from popdesign.sweeps.kinds.base import Dimension, Result, Variable
from popdesign.sweeps.kinds.codes import Mask
from popdesign.sweeps.kinds.information import CAUTIONS

OUTCOMES = {
    "interior": "fits with an ordinary maximum",
    "boundary": "fits on a boundary",
    "flat": "fits on a flat ridge",
    "failed": "fits that failed",
}
_GROWTH = "growth_rate_"
_PARTIAL = (
    *("bias", "rmse", "coverage", "wald_coverage", "region_coverage", "area", "area_ratio"),
    *(f"{_GROWTH}bias", f"{_GROWTH}rmse"),
)


def found(
    design: Dimension,
    replicate: Dimension,
    populations: int,
    visit: Dimension,
    unknowns: Sequence[str],
    area: bool,
    method: str,
) -> list[Variable]:
    """The variables of each design, and of each of its replicates."""
    parameter = Dimension("parameter", "unknown parameter", unknowns)
    row, column = parameter._replace(name="row"), parameter._replace(name="column")
    population = Dimension("population", "number of the population", range(1, populations + 1))
    each, each_unknown = (design, replicate), (design, replicate, parameter)
    outcomes = tuple(outcome.name.lower() for outcome in sorted(Outcome))
    areas = [
        Variable("region_area", "area of the confidence region", each),
        Variable("region_area_error", "sampling error of that area", each),
    ]
    return [
        Variable("times", "time", (design, visit)),
        Variable("matrix", "Fisher information of all the populations", (design, row, column)),
        Variable(method, "method of the information", (design,), flags=codes.METHOD_CODES),
        Variable("design_cautions", "cautions about the design", (design,), masks=CAUTIONS.masks),
        Variable("simulator", "method of simulation", (design,), flags=codes.SIMULATOR_CODES),
        Variable("counts", "simulated count", (*each, population, visit)),
        Variable("died_out", "populations extinct at the last count", each),
        Variable("outcome", "how the fit ended", each, flags=outcomes),
        Variable("transition", "likelihood that was used", each, flags=codes.TRANSITION_CODES),
        Variable("estimate", "maximum-likelihood estimate", each_unknown),
        Variable("standard_error", "standard error of the estimate", each_unknown),
        Variable("covered", "whether the profile interval holds the truth", each_unknown),
        Variable("region_covered", "whether the confidence region holds the truth", each),
        *(areas if area else []),
    ]


def summaries(design: Dimension, unknowns: Sequence[str], area: bool) -> list[Variable]:
    """The variables that sum up each design's replicates."""
    parameter = Dimension("parameter", "unknown parameter", unknowns)
    by_unknown, pairs = (design, parameter), (design, design._replace(name="versus"))
    areas = [
        *_measured("area", "median area of the confidence region", (design,)),
        *_measured("area_ratio", "median ratio of the areas", pairs),
    ]
    counts = {"extinct": "replicates with an extinct population", **OUTCOMES}
    counts |= {"unbounded": "regions without an end"} if area else {}
    return [
        *_measured("rmse", "root mean square error", by_unknown),
        Variable("rmse_predicted", "standard error that the information predicts", by_unknown),
        *_measured("bias", "bias", by_unknown),
        *_measured("coverage", "coverage of the profile interval", by_unknown),
        *_measured("wald_coverage", "coverage of the interval from the standard error", by_unknown),
        *_measured("region_coverage", "coverage of the confidence region", (design,)),
        Variable("coverage_predicted", "confidence level"),
        Variable("truth", "true value", (parameter,)),
        *(areas if area else []),
        Variable("area_predicted", "area that the information predicts", (design,)),
        Variable("area_ratio_predicted", "ratio of the predicted areas", pairs),
        *(Variable(name, words, (design,), is_count=True) for name, words in counts.items()),
    ]


def growth_summaries(design: Dimension, replicate: Dimension) -> list[Variable]:
    """The variables of the growth rate.

    All follow from what every study stores, so replicates that were made before a design for the
    growth rate was added get them too.
    """
    each = (design,)
    return [
        *_measured("growth_rate_rmse", "root mean square error of the growth rate", each),
        Variable("growth_rate_rmse_predicted", "predicted standard error of the growth rate", each),
        *_measured("growth_rate_bias", "bias of the growth rate", each),
        Variable("growth_rate_fits", "fits that settle the growth rate", each),
        Variable("growth_rate_truth", "true growth rate"),
        Variable("growth_rate_estimate", "estimate of the growth rate", (design, replicate)),
    ]


def summarise(found: Mapping[str, Floats], truth: Floats, level: float) -> Result:
    """The summaries of one cell. A design that the cell has not tried gets NaN."""
    designs = [{name: row[i] for name, row in found.items()} for i in range(len(found["times"]))]
    rows = [_of_design(design, truth, level) for design in designs]
    columns = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
    for values in columns.values():
        values[np.isnan(found["simulator"])] = np.nan
    result: Result = {**columns, "truth": truth, "coverage_predicted": level}
    result["area_ratio_predicted"] = monte_carlo.ratios(columns["area_predicted"])
    if "area" in result:
        result |= _named(area_ratio=monte_carlo.median(monte_carlo.ratios(found["region_area"].T)))
    return result


def cautions(found: Mapping[str, Floats], transition: str) -> int:
    """The cautions of a cell's designs, and one if 'auto' has fitted by an approximation."""
    flags = int(np.bitwise_or.reduce(np.nan_to_num(found["design_cautions"]).astype(int)))
    if transition == "auto" and np.isin(found["transition"], codes.APPROXIMATE_TRANSITIONS).any():
        flags |= codes.CAUTION_MASKS[CautionKind.APPROXIMATE_FITS]
    return flags


def summarise_growth(found: Mapping[str, Floats], truth: Experiment) -> Result:
    """The `growth_summaries` of one cell."""
    rate, gradient = growth_rate(truth.model), truth.combinations([GROWTH_RATE])
    estimates = growth_estimates(truth.model, truth.unknowns, found["estimate"])
    predicted = np.array([monte_carlo.predicted_errors(m, gradient)[0] for m in found["matrix"]])
    usable = determines_growth(found["outcome"], found["counts"], found["matrix"], predicted)
    misses = np.where(usable, estimates - rate, np.nan).T
    is_tried = ~np.isnan(found["simulator"])
    rmse, bias = monte_carlo.root_mean_square(misses), monte_carlo.mean(misses)
    return _named(growth_rate_rmse=rmse, growth_rate_bias=bias) | {
        "growth_rate_rmse_predicted": predicted,
        "growth_rate_fits": np.where(is_tried, usable.sum(axis=1), np.nan),
        "growth_rate_truth": rate,
        "growth_rate_estimate": estimates,
    }


def _of_design(found: Mapping[str, Floats], truth: Floats, level: float) -> Result:
    """A fit that failed has found only NaN, and so enters no summary."""
    outcome, misses = found["outcome"], found["estimate"] - truth
    usable, interior = misses[outcome <= Outcome.BOUNDARY], outcome == Outcome.INTERIOR
    within = np.abs(misses) <= monte_carlo.normal_reach(level) * found["standard_error"]
    covariance = monte_carlo.predicted_covariance(found["matrix"])
    result = _named(
        bias=monte_carlo.mean(usable),
        rmse=monte_carlo.root_mean_square(usable),
        coverage=monte_carlo.share(found["covered"]),
        wald_coverage=monte_carlo.share(within[interior].astype(float)),
        region_coverage=monte_carlo.share(found["region_covered"]),
    )
    if "region_area" in found:
        result |= _named(area=monte_carlo.median(found["region_area"]))
        result["unbounded"] = np.isinf(found["region_area"]).sum()
    return result | {
        "rmse_predicted": monte_carlo.predicted_errors(found["matrix"], np.eye(len(truth))),
        "area_predicted": monte_carlo.ellipse_area(covariance, level),
        "extinct": (found["died_out"] > 0).sum(),
        **{name: (outcome == Outcome[name.upper()]).sum() for name in OUTCOMES},
    }


def _named(**summaries: monte_carlo.Summary) -> dict[str, Any]:
    values = {name: summary.value for name, summary in summaries.items()}
    return values | {f"{name}_error": summary.error for name, summary in summaries.items()}


def _measured(name: str, long_name: str, dimensions: tuple[Dimension, ...]) -> list[Variable]:
    """A summary, and its Monte Carlo error."""
    error = Variable(f"{name}_error", f"Monte Carlo error of the {long_name}", dimensions)
    return [Variable(name, long_name, dimensions), error]


def with_medians(summaries: Sequence[Variable]) -> list[Variable]:
    """The medians, which lead, then these summaries, and then their shares."""
    by_name, medians, shares = {variable.name: variable for variable in summaries}, [], []
    for prefix, of in (("", ""), (_GROWTH, " of the growth rate")):
        if rmse := by_name.get(f"{prefix}rmse"):
            name, words = f"{prefix}median_absolute_error", f"median absolute error{of}"
            medians += [
                *_measured(name, words, rmse.dimensions),
                Variable(f"{name}_predicted", f"predicted {words}", rmse.dimensions),
                *_measured(f"{prefix}median_bias", f"median bias{of}", rmse.dimensions),
            ]
    for partial in (variable for variable in summaries if variable.name in _PARTIAL):
        designs = tuple(x for x in partial.dimensions if x.name != "parameter")
        words = f"share of the replicates in the {partial.long_name}"
        shares.append(Variable(f"{partial.name}_share", words, designs))
    first, last = ([v._replace(is_derived=True) for v in some] for some in (medians, shares))
    return [*first, *summaries, *last]


def derived(values: Mapping[str, Floats]) -> dict[str, Floats]:
    """The medians and the shares, from variables with a row for each cell, of any release."""
    outcome = values["outcome"]  # by cell, design and replicate
    is_made, is_usable = ~np.isnan(outcome), outcome <= Outcome.BOUNDARY
    used = dict.fromkeys(("bias", "rmse"), is_usable)
    used |= dict.fromkeys(("coverage", "region_coverage"), outcome < Outcome.FAILED)
    used["wald_coverage"] = outcome == Outcome.INTERIOR
    misses = values["estimate"] - values["truth"][:, None, None]
    found = _medians("", misses, is_made[..., None], is_usable[..., None], values)
    if "area" in values:
        used["area"] = ~np.isnan(values["region_area"])
        pairs = ~np.isnan(monte_carlo.ratios(values["region_area"].swapaxes(1, 2)))
        shared = is_made[:, :, None] & is_made[:, None]
        found["area_ratio_share"] = _share(np.moveaxis(pairs, 1, -1), shared)
    if f"{_GROWTH}rmse" in values:
        truth, predicted = values[f"{_GROWTH}truth"], values[f"{_GROWTH}rmse_predicted"]
        is_usable = determines_growth(outcome, values["counts"], values["matrix"], predicted)
        # A cell that had left the grid before the growth rate was asked for has none.
        has_growth = is_made & ~np.isnan(truth)[:, None, None]
        misses = values[f"{_GROWTH}estimate"] - truth[:, None, None]
        found |= _medians(_GROWTH, misses, has_growth, is_usable, values)
        share = _share(is_usable, has_growth)
        found |= {f"{_GROWTH}bias_share": share, f"{_GROWTH}rmse_share": share}
    return found | {f"{name}_share": _share(mask, is_made) for name, mask in used.items()}


def _medians(
    prefix: str, misses: Floats, is_made: Mask, is_usable: Mask, values: Mapping[str, Floats]
) -> dict[str, Floats]:
    """Fits start from the truth, so one that is arbitrary may look good. It counts as the worst.

    So does every estimate of what the design cannot identify, even where bounds end the ridge.
    """
    predicted = values[f"{prefix}rmse_predicted"]
    is_arbitrary = is_made & (~is_usable | np.isinf(predicted)[:, :, None])
    samples = np.moveaxis(np.where(is_arbitrary, np.inf, misses), 2, 0)
    size, bias = monte_carlo.median(np.abs(samples)), monte_carlo.worst_median(samples)
    name = f"{prefix}median_absolute_error"
    found = _named(**{name: size, f"{prefix}median_bias": bias})
    return found | {f"{name}_predicted": monte_carlo.normal_reach(0.5) * predicted}


def _share(is_used: Mask, is_made: Mask) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.asarray((is_used & is_made).sum(axis=-1) / is_made.sum(axis=-1))
