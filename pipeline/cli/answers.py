"""Commands that give one answer, and start no cluster."""

import math
from collections.abc import Iterable
from dataclasses import asdict
from typing import Annotated

from typer import Option

import engine
from engine.design.brackets import DEFAULT_WIDTH
from engine.errors import InputError, look_up, spelling
from engine.models import MODELS, Model
from engine.quantities import DEFAULT_RTOL
from pipeline.cli.output import Json, interruptibly, print_json, print_rows

ModelName = Annotated[str, Option("--model", metavar="NAME", help="The population model.")]
Lam = Annotated[float | None, Option("--lam", "--lambda", help="Birth rate of each individual.")]
Params = Annotated[
    list[str] | None,
    Option("--param", metavar="NAME=VALUE", help="A parameter of the model; repeat for each."),
]
N = Annotated[int, Option("--n", help="Number of counts.")]
P = Annotated[float, Option("--p", help="Chance that an individual is seen in a count.")]
TMax = Annotated[float, Option(help="End of the study.")]
X0 = Annotated[int, Option("--x0", help="Population at time 0.")]
Rtol = Annotated[float, Option(help="Relative accuracy of the information.")]
Method = Annotated[str, Option(metavar="NAME", help="auto, exact, recurrence or approximation.")]


def fisher(
    times: Annotated[str, Option(metavar="T1,T2,...", help="When the counts are made.")],
    model: ModelName = "pure-birth",
    lam: Lam = None,
    param: Params = None,
    p: P = 1.0,
    x0: X0 = 1,
    rtol: Rtol = DEFAULT_RTOL,
    method: Method = "auto",
    as_json: Json = False,
) -> None:
    """The Fisher information of counts at given times."""
    population = build_model(model, lam, param)
    schedule = [_number("--times", time) for time in times.split(",")]
    information = interruptibly(
        lambda: engine.fisher_information(
            population, schedule, p=p, x0=x0, rtol=rtol, method=method
        )
    )
    if as_json:
        fields = {name: value for name, value in asdict(information).items() if name != "gradient"}
        print_json(fields | {"times": schedule})
    else:
        print_rows([("times", _listed(schedule)), *_information_rows(information)])


def design(
    n: N,
    model: ModelName = "pure-birth",
    lam: Lam = None,
    param: Params = None,
    p: P = 1.0,
    t_max: TMax = 1.0,
    x0: X0 = 1,
    criterion: Annotated[str, Option(metavar="NAME", help="What to optimise.")] = "D",
    min_gap: Annotated[
        float | None, Option(help="Least time between counts, and before the first.")
    ] = None,
    rtol: Rtol = DEFAULT_RTOL,
    method: Method = "auto",
    as_json: Json = False,
) -> None:
    """The best times for n counts."""
    population = build_model(model, lam, param)
    best = interruptibly(
        lambda: engine.optimal_design(
            population,
            n,
            t_max,
            p=p,
            x0=x0,
            rtol=rtol,
            method=method,
            criterion=criterion,
            min_gap=min_gap,
        )
    )
    if as_json:
        print_json(asdict(best))
        return
    rows = [("times", _listed(best.times)), *_information_rows(best)]
    if math.isfinite(best.efficiency_equal):
        rows.append(("equal spacing", f"{best.efficiency_equal:.2%} as efficient"))
    print_rows(rows)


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


def build_model(name: str, lam: float | None, pairs: list[str] | None) -> Model:
    """A model from --model, --lam and --param."""
    model = look_up(name, MODELS, "model")
    names = [quantity.name for quantity in model.quantities]
    values: dict[str, float] = {}
    for pair in ([] if lam is None else [f"lam={lam!r}"]) + (pairs or []):
        word, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"--param is {pair!r}. Write it as NAME=VALUE, such as lam=2.")
        key = spelling(word, names, f"parameter of {model.name}:")
        if key in values:
            raise InputError(f"{key} is given twice. Keep one of the two.")
        values[key] = _number(f"--param {key}", text)
    if missing := [key for key in names if key not in values]:
        option = "--lam " if missing[0] == "lam" else f"--param {missing[0]}="
        raise InputError(f"model {model.name} needs {', '.join(missing)}. Add {option}VALUE.")
    return model(**values)


def _number(option: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} has {text!r}, which is no number. Write it like 0.4.") from None


def _listed(numbers: Iterable[float]) -> str:
    return ", ".join(f"{number:.5g}" for number in numbers)


def _information_rows(information: engine.Information | engine.Design) -> list[tuple[str, str]]:
    error = "not known" if math.isnan(information.error) else f"{information.error:.1e}"
    return [
        ("information", f"{information.matrix.item():.11g}"),
        ("error", error),
        ("method", information.method),
    ]
