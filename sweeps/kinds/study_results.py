"""The variables of a study, and which replicates enter which summary."""

from collections.abc import Mapping, Sequence

import numpy as np

from engine import Fit
from engine.arrays import Floats
from engine.cautions import CautionKind
from engine.inference.studies import summaries as monte_carlo
from engine.inference.studies.growth import growth_estimates, settles_growth
from engine.inference.studies.refits import Outcome, Refitter
from engine.information.base import Experiment
from engine.models.growth import GROWTH_RATE, growth_rate
from sweeps.kinds.base import Dimension, Result, Variable
from sweeps.kinds.codes import CAUTION_MASKS, METHOD_CODES, SIMULATOR_CODES, TRANSITION_CODES
from sweeps.kinds.information import CAUTIONS

OUTCOMES = {
    "interior": "fits with an ordinary maximum",
    "boundary": "fits on a boundary",
    "flat": "fits on a flat ridge",
    "failed": "fits that failed",
}


def found(
    design: Dimension,
    replicate: Dimension,
    unknowns: Sequence[str],
    population: Dimension,
    visit: Dimension,
    area: bool,
    method: str,
) -> list[Variable]:
    """The variables of each design, and of each of its replicates."""
    parameter, row, column = (_over(unknowns, name) for name in ("parameter", "row", "column"))
    each, each_unknown = (design, replicate), (design, replicate, parameter)
    outcomes = tuple(outcome.name.lower() for outcome in sorted(Outcome))
    areas = [
        Variable("region_area", "area of the confidence region", each),
        Variable("region_area_error", "sampling error of that area", each),
    ]
    return [
        Variable("times", "time", (design, visit)),
        Variable("matrix", "Fisher information of all the populations", (design, row, column)),
        Variable(method, "method of the information", (design,), flags=METHOD_CODES),
        Variable("design_cautions", "cautions about the design", (design,), masks=CAUTIONS.masks),
        Variable("simulator", "method of simulation", (design,), flags=SIMULATOR_CODES),
        Variable("counts", "simulated count", (*each, population, visit)),
        Variable("died_out", "populations extinct at the last count", each),
        Variable("outcome", "how the fit ended", each, flags=outcomes),
        Variable("transition", "likelihood that was used", each, flags=TRANSITION_CODES),
        Variable("estimate", "maximum-likelihood estimate", each_unknown),
        Variable("standard_error", "standard error of the estimate", each_unknown),
        Variable("covered", "whether the profile interval holds the truth", each_unknown),
        Variable("region_covered", "whether the confidence region holds the truth", each),
        *(areas if area else []),
    ]


def summaries(design: Dimension, unknowns: Sequence[str], area: bool) -> list[Variable]:
    """The variables that sum up each design's replicates."""
    parameter = _over(unknowns, "parameter")
    by_unknown, pairs = (design, parameter), (design, design._replace(name="versus"))
    areas = [
        *measured("area", "median area of the confidence region", (design,)),
        *measured("area_ratio", "median ratio of the areas", pairs),
    ]
    counts = {"extinct": "replicates with an extinct population", **OUTCOMES}
    if area:
        counts["unbounded"] = "regions without an end"
    return [
        *measured("rmse", "root mean square error", by_unknown),
        Variable("rmse_predicted", "standard error that the information predicts", by_unknown),
        *measured("bias", "bias", by_unknown),
        *measured("coverage", "coverage of the profile interval", by_unknown),
        *measured("wald_coverage", "coverage of the interval from the standard error", by_unknown),
        *measured("region_coverage", "coverage of the confidence region", (design,)),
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
        *measured("growth_rate_rmse", "root mean square error of the growth rate", each),
        Variable("growth_rate_rmse_predicted", "predicted standard error of the growth rate", each),
        *measured("growth_rate_bias", "bias of the growth rate", each),
        Variable("growth_rate_fits", "fits that settle the growth rate", each),
        Variable("growth_rate_truth", "true growth rate"),
        Variable("growth_rate_estimate", "estimate of the growth rate", (design, replicate)),
    ]


def of_fit(refitter: Refitter, result: Fit) -> Result:
    """What a replicate keeps of a fit that found a maximum."""
    coverage, unknowns = refitter.coverage(result), refitter.unknowns
    return {
        "estimate": [result.estimates[name] for name in unknowns],
        "standard_error": np.array([result.standard_errors[name] for name in unknowns], float),
        "transition": TRANSITION_CODES.index(result.transition),
        "covered": coverage.intervals,
        "region_covered": coverage.region,
    }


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
    """The cautions of a cell's designs, and one if 'auto' has fitted by the diffusion."""
    flags = int(np.bitwise_or.reduce(np.nan_to_num(found["design_cautions"]).astype(int)))
    if transition == "auto" and TRANSITION_CODES.index("diffusion") in found["transition"]:
        flags |= CAUTION_MASKS[CautionKind.APPROXIMATE_FITS]
    return flags


def summarise_growth(found: Mapping[str, Floats], truth: Experiment) -> Result:
    """The `growth_summaries` of one cell."""
    rate, gradient = growth_rate(truth.model), truth.combinations([GROWTH_RATE])
    estimates = growth_estimates(truth, found["estimate"])
    predicted = np.array([monte_carlo.predicted_errors(m, gradient)[0] for m in found["matrix"]])
    settled = settles_growth(found["outcome"], found["counts"], found["matrix"], predicted)
    misses = np.where(settled, estimates - rate, np.nan).T
    is_tried = ~np.isnan(found["simulator"])
    return _named(
        growth_rate_rmse=monte_carlo.root_mean_square(misses),
        growth_rate_bias=monte_carlo.mean(misses),
    ) | {
        "growth_rate_rmse_predicted": predicted,
        "growth_rate_fits": np.where(is_tried, settled.sum(axis=1), np.nan),
        "growth_rate_truth": rate,
        "growth_rate_estimate": estimates,
    }


def _of_design(found: Mapping[str, Floats], truth: Floats, level: float) -> Result:
    """A fit that failed has found only NaN, and so enters no summary."""
    outcome, misses = found["outcome"], found["estimate"] - truth
    settled, interior = misses[outcome <= Outcome.BOUNDARY], outcome == Outcome.INTERIOR
    within = np.abs(misses) <= monte_carlo.normal_reach(level) * found["standard_error"]
    covariance = monte_carlo.predicted_covariance(found["matrix"])
    result = _named(
        bias=monte_carlo.mean(settled),
        rmse=monte_carlo.root_mean_square(settled),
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


def _named(**summaries: monte_carlo.Summary) -> Result:
    values = {name: summary.value for name, summary in summaries.items()}
    return values | {f"{name}_error": summary.error for name, summary in summaries.items()}


def measured(name: str, long_name: str, dimensions: tuple[Dimension, ...]) -> list[Variable]:
    """A summary, and its Monte Carlo error."""
    error = Variable(f"{name}_error", f"Monte Carlo error of the {long_name}", dimensions)
    return [Variable(name, long_name, dimensions), error]


def _over(unknowns: Sequence[str], name: str) -> Dimension:
    return Dimension(name, "unknown parameter", unknowns)
