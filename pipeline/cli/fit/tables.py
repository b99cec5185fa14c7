"""Fits to several groups, or of several models, as one table."""

import logging
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from engine import Fit
from engine.inference.comparisons import GroupFits
from pipeline.cli.fit import rows
from pipeline.cli.output import Rows, aligned

if TYPE_CHECKING:
    from pipeline.counts.reading import Counts

logger = logging.getLogger(__name__)

Fits = Mapping[str, Fit | str]
_LEVEL = 0.05


def group_rows(counts: "Counts", groups: GroupFits) -> Rows:
    """Each group's estimates with their standard errors, and the test."""
    fitted = _fitted(groups.fits)
    every, first = list(fitted.values()), next(iter(fitted.values()))
    growth = ["growth rate", *(rows.with_error(x.growth_rate, x.growth_rate_error) for x in every)]
    ends = ["95% interval", *(rows.shown(one.growth_rate_interval) for one in every)]
    columns = [
        ["counts", *(f"{rows.number_of_counts(one):,}" for one in every)],
        *(
            [name, *(rows.with_error(x.estimates[name], x.standard_errors[name]) for x in every)]
            for name in first.estimates
        ),
        *([growth, ends] if first.model.is_stuck_at(0) else []),
        ["log-likelihood", *(f"{x.log_likelihood:.3f}{_ending(x)}" for x in every)],
    ]
    table = aligned([groups.column, *(f"  {name}" for name in fitted)], columns)
    return [rows.model_row(counts, first), *table, ("test", _verdict(groups))]


def group_data(counts: "Counts", groups: GroupFits) -> dict[str, object]:
    """The same, for --json."""
    test = {"statistic": groups.statistic, "df": groups.freedom, "p_value": groups.p_value}
    return {"by": groups.column, "groups": _as_data(counts, groups.fits, "group"), "test": test}


def model_rows(fits: Fits) -> Rows:
    """The models in the order of their AIC, with Akaike's weights."""
    fitted = _fitted(fits)
    every = list(fitted.values())
    excess = [one.aic - every[0].aic for one in every]
    total = sum(math.exp(-x / 2) for x in excess)
    columns = [
        ["unknowns", *(str(len(one.estimates)) for one in every)],
        ["log-likelihood", *(f"{one.log_likelihood:.3f}" for one in every)],
        ["AIC", *(f"{one.aic:.2f}" for one in every)],
        ["above the best", *(f"{x:.2f}" for x in excess)],
        ["weight", *(f"{math.exp(-x / 2) / total:.0%}" for x in excess)],
        ["method", *(f"{one.transition}{_ending(one)}" for one in every)],
    ]
    return aligned(["models", *(f"  {name}" for name in fitted)], columns)


def model_data(counts: "Counts", fits: Fits) -> dict[str, object]:
    """The same, for --json."""
    return {"models": _as_data(counts, fits, "model")}


def warn_of(fits: Fits) -> None:
    """Give each note once, with the names of the fits that it is for."""
    names: dict[str, list[str]] = {}
    for name, one in fits.items():
        for note in one.notes if isinstance(one, Fit) else [f"not fitted, because {one}"]:
            names.setdefault(note, []).append(name)
    for note, listed in names.items():
        logger.warning("%s%s: %s", ", ".join(listed[:6]), ", ..." * (len(listed) > 6), note)


def _fitted(fits: Fits) -> dict[str, Fit]:
    return {name: one for name, one in fits.items() if isinstance(one, Fit)}


def _as_data(counts: "Counts", fits: Fits, key: str) -> list[dict[str, object]]:
    return [
        (rows.as_data(counts, one) if isinstance(one, Fit) else {"error": one}) | {key: name}
        for name, one in fits.items()
    ]


def _ending(result: Fit) -> str:
    return "" if result.converged else "; DID NOT CONVERGE"


def _verdict(groups: GroupFits) -> str:
    if math.isnan(groups.p_value):
        return "none, because only one group was fitted"
    verdict = "the groups differ" if groups.p_value < _LEVEL else "no clear difference"
    chance = f"p = {groups.p_value:.2g}" if groups.p_value > 1e-6 else "p < 1e-6"
    return f"{verdict}: likelihood ratio {groups.statistic:.1f} on {groups.freedom} df, {chance}"
