"""Several fits side by side, of groups or of models."""

import logging
import math
from typing import TYPE_CHECKING

from popdesign.engine.inference.comparisons import Fits, GroupFits, only_fitted
from popdesign.engine.inference.fitting import Fit
from popdesign.pipeline.cli.fit.rows import (
    LEVEL,
    UNDETERMINED,
    as_data,
    model_row,
    number_of_counts,
    shown,
    with_error,
)
from popdesign.pipeline.cli.output import Rows, aligned

if TYPE_CHECKING:
    from popdesign.pipeline.counts.reading import Counts

logger = logging.getLogger(__name__)


def group_rows(counts: "Counts", groups: GroupFits) -> Rows:
    """Each group's estimates with their standard errors, and the test."""
    fitted = only_fitted(groups.fits)
    every, first = list(fitted.values()), next(iter(fitted.values()))
    growth = ["growth rate", *(with_error(x.growth_rate, x.growth_rate_error) for x in every)]
    ends = ["95% interval", *(shown(one.growth_rate_interval) for one in every)]
    columns = [
        ["counts", *(f"{number_of_counts(one):,}" for one in every)],
        *(
            [name, *(_of_group(one, name) for one in every)]
            for name in dict.fromkeys(name for one in every for name in one.estimates)
        ),
        *([growth, ends] if first.model.is_stuck_at(0) else []),
        ["log-likelihood", *(f"{x.log_likelihood:.3f}{_ending(x)}" for x in every)],
    ]
    table = aligned([groups.column, *(f"  {name}" for name in fitted)], columns)
    return [model_row(counts, first), *table, ("test", _verdict(groups))]


def _of_group(result: Fit, name: str) -> str:
    if name in result.undetermined:
        return UNDETERMINED
    return (
        with_error(result.estimates[name], result.standard_errors[name])
        if name in result.estimates
        else "none"
    )


def group_data(counts: "Counts", groups: GroupFits) -> dict[str, object]:
    """The same, for --json."""
    test = {"statistic": groups.statistic, "df": groups.freedom, "p_value": groups.p_value}
    return {"by": groups.column, "groups": each_as_data(counts, groups.fits, "group"), "test": test}


def model_rows(fits: Fits) -> Rows:
    """The models in the order of their AIC, with Akaike's weights."""
    fitted = only_fitted(fits)
    every = list(fitted.values())
    excess = [one.aic - every[0].aic for one in every]
    total = sum(math.exp(-x / 2) for x in excess)
    columns = [
        ["unknowns", *(str(len(one.estimates)) for one in every)],
        ["log-likelihood", *(f"{one.log_likelihood:.3f}" for one in every)],
        ["AIC", *(f"{one.aic:.2f}" for one in every)],
        ["above the best", *(f"{x:.2f}" for x in excess)],
        ["weight", *(f"{math.exp(-x / 2) / total:.0%}" for x in excess)],
        ["method", *(f"{one.internals.likelihood.description}{_ending(one)}" for one in every)],
    ]
    return aligned(["models", *(f"  {name}" for name in fitted)], columns)


def warn_of(fits: Fits) -> None:
    """Give each note once, with the names of the fits that it is for."""
    names: dict[str, list[str]] = {}
    for name, one in fits.items():
        for note in one.notes if isinstance(one, Fit) else [f"not fitted, because {one}"]:
            names.setdefault(note, []).append(name)
    for note, listed in names.items():
        logger.warning("%s%s: %s", ", ".join(listed[:6]), ", ..." * (len(listed) > 6), note)


def each_as_data(counts: "Counts", fits: Fits, key: str = "model") -> list[dict[str, object]]:
    """Each fit or the reason why there is none, with its name under the key, for --json."""
    return [
        (as_data(counts, one) if isinstance(one, Fit) else {"error": one}) | {key: name}
        for name, one in fits.items()
    ]


def _ending(result: Fit) -> str:
    return "" if result.converged else "; DID NOT CONVERGE"


def _verdict(groups: GroupFits) -> str:
    if math.isnan(groups.p_value):
        return "none, because only one group was fitted"
    verdict = "the groups differ" if groups.p_value < LEVEL else "no clear difference"
    chance = f"p = {groups.p_value:.2g}" if groups.p_value > 1e-6 else "p < 1e-6"
    is_wald = any(x.internals.likelihood.takes_noise for x in only_fitted(groups.fits).values())
    test = "Wald's statistic for the growth rates" if is_wald else "likelihood ratio"
    return f"{verdict}: {test} {groups.statistic:.1f} on {groups.freedom} df, {chance}"
