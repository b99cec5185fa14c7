"""Commands that give one answer, and start no cluster."""

import math
from collections.abc import Iterable
from dataclasses import asdict
from typing import Annotated

import numpy as np
from typer import Option

import engine
from engine.design.drops.brackets import DEFAULT_WIDTH
from engine.information.choice import METHODS
from engine.information.fisher import unidentified
from engine.quantities import DEFAULT_RTOL
from pipeline.cli.options import (
    X0,
    EstimateP,
    Known,
    Lam,
    Method,
    ModelName,
    N,
    P,
    Params,
    Rtol,
    Seed,
    TMax,
    build_model,
    names,
    read_numbers,
)
from pipeline.cli.output import Json, Rows, interruptibly, print_json, print_rows

# Where all are seen, even a random method has a formula, whose error is below this.
_ROUNDING = 1e-9


def fisher(
    times: Annotated[str, Option(metavar="T1,T2,...", help="When the counts are made.")],
    model: ModelName = "pure-birth",
    lam: Lam = None,
    param: Params = None,
    known: Known = None,
    p: P = 1.0,
    estimate_p: EstimateP = False,
    x0: X0 = 1,
    rtol: Rtol = DEFAULT_RTOL,
    method: Method = "auto",
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """The Fisher information of counts at given times."""
    population, schedule = build_model(model, lam, param, known), read_numbers("--times", times)
    information = interruptibly(
        lambda: engine.fisher_information(
            population,
            schedule,
            p=p,
            x0=x0,
            known=names(known),
            estimate_p=estimate_p,
            rtol=rtol,
            method=method,
            seed=seed,
        )
    )
    if as_json:
        fields = {name: value for name, value in asdict(information).items() if name != "gradient"}
        print_json(fields | {"times": schedule})
    else:
        rows = information_rows(information, *_error_rows(information))
        print_rows([("times", listed(schedule)), *rows])


def drops(
    n: N,
    model: ModelName = "pure-birth",
    lam: Lam = None,
    param: Params = None,
    t_max: TMax = 1.0,
    x0: X0 = 1,
    width: Annotated[float, Option(help="Widest bracket to accept.")] = DEFAULT_WIDTH,
    rtol: Rtol = DEFAULT_RTOL,
    method: Method = "auto",
    as_json: Json = False,
) -> None:
    """The values of p at which the best times leave t_max."""
    population = build_model(model, lam, param)
    found = interruptibly(
        lambda: engine.drop_values(
            population, n, t_max, x0=x0, width=width, rtol=rtol, method=method
        )
    )
    if as_json:
        print_json({"drops": [asdict(drop) for drop in found]})
        return
    digits = max(2 - math.floor(math.log10(width)), 4)
    words = {"none": "none in (0, 1)", "returns": "none: the time returns to t_max at a higher p"}
    print_rows(
        (
            f"drop {i}",
            words.get(drop.outcome) or f"{drop.low:.{digits}f} < p < {drop.high:.{digits}f}",
        )
        for i, drop in enumerate(found, 1)
    )


def listed(numbers: Iterable[float]) -> str:
    """Times between commas."""
    return ", ".join(f"{number:.5g}" for number in numbers)


def information_rows(found: engine.Information | engine.Design, *more: tuple[str, str]) -> Rows:
    """The matrix, any further rows, and how it was computed."""
    matrix, unknowns = found.matrix, found.parameters
    if METHODS[found.method].is_random and found.error > _ROUNDING * matrix.item() > 0:
        return _sampled_rows(matrix.item(), found.error, found.method)
    rows = [("information", f"{matrix[0, 0]:.11g}")]
    if len(unknowns) > 1:
        rows = [("information", "".join(f"{name:>17}" for name in unknowns))]
        rows += [
            (f"  {name}", "".join(f"{x:17.10g}" for x in row))
            for name, row in zip(unknowns, matrix, strict=True)
        ]
    error = "not known" if math.isnan(found.error) else f"{found.error:.1e}"
    return [*rows, *more, ("error", error), ("method", found.method)]


def _sampled_rows(value: float, error: float, method: str) -> Rows:
    """With no more digits than the error leaves meaning to."""
    digits = max(math.ceil(math.log10(value / error)) + 2, 3)
    return [
        ("information", f"{value:.{digits}g}"),
        ("error", f"{error:.1e}, or {100 * error / value:.2g}% (four standard errors)"),
        ("method", f"{method} (another --seed gives another sample)"),
    ]


def _error_rows(found: engine.Information) -> Rows:
    matrix = found.matrix
    if len(matrix) == 1 or not matrix.any() or unidentified(matrix, found.parameters):
        return []
    errors = np.diag(np.linalg.inv(matrix)) ** 0.5
    return [("standard errors", "".join(f"{x:17.4g}" for x in errors))]
