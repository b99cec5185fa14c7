"""The commands that give the information of a schedule, and drop values."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Annotated

from popdesign.engine.cautions import warn_of
from popdesign.engine.design.drops.brackets import DEFAULT_WIDTH
from popdesign.engine.design.drops.search import drops_for
from popdesign.engine.design.result import Design
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.information.choice import METHODS
from popdesign.engine.information.evaluation import information_for
from popdesign.engine.information.matrices import standard_errors
from popdesign.engine.information.result import Information
from popdesign.engine.information.spec import InformationSpec, in_words
from popdesign.engine.options import Topic, select
from popdesign.engine.quantities import checked_times
from popdesign.pipeline.cli.flags import Flags
from popdesign.pipeline.cli.help import described
from popdesign.pipeline.cli.output import Json, Rows, interruptibly, print_json, print_rows
from popdesign.pipeline.cli.population import Population
from popdesign.pipeline.cli.values import read_numbers

# Where all are seen, even a random method has a formula, whose error is below this.
_ROUNDING = 1e-9
_INFORMATION_KEYS = ("matrix", "parameters", "error", "method")
_DROPS_OPTIONS = select(DesignSpec, only=("t_max", "x0", "rtol", "method"))


def fisher(
    times: Annotated[str, described(Topic.COUNTS, "When the counts are made.", "T1,T2,...")],
    population: Population,
    flags: Annotated[Flags[InformationSpec], select(InformationSpec, without=["coefficients"])],
    as_json: Json = False,
) -> None:
    """The Fisher information of counts at given times.

    Examples:
        popdesign fisher --lam 2 --p 0.9 --times 0.5,1
        popdesign fisher --model linear --lam 1 --param mu=0.5 --x0 5 --times 1,2
        popdesign fisher --model linear --lam 1 --param mu=0.5 --times 1,2 --interest growth-rate
    """
    spec, schedule = population.read(flags), read_numbers("--times", times)
    information = interruptibly(lambda: information_for(spec, checked_times(schedule)))
    warn_of(information.accuracy_cautions)
    names = spec.interest or information.parameters
    each = standard_errors(information.matrix, spec.experiment(0.0).combinations(names))
    errors = dict(zip(names, each.tolist(), strict=True))
    if as_json:
        fields = {key: getattr(information, key) for key in _INFORMATION_KEYS}
        fields["cautions"] = [message for _, message in information.accuracy_cautions]
        fields |= {"times": schedule, "interest": spec.interest, "standard_errors": errors}
        print_json(fields)
    else:
        rows = information_rows(information, *_error_rows(errors, bool(spec.interest)))
        print_rows([("times", listed(schedule)), *rows])


def drops(
    n: Annotated[int, described(Topic.COUNTS, "The number of counts, 2 or more.")],
    population: Population,
    flags: Annotated[Flags[DesignSpec], _DROPS_OPTIONS],
    width: Annotated[
        float, described(Topic.COMPUTATION, "The width of a bracket, where the accuracy allows it.")
    ] = DEFAULT_WIDTH,
    as_json: Json = False,
) -> None:
    """The detection probabilities at which the best times leave the end of the study.

    Examples:
        popdesign drops --lam 2 --n 2
    """
    spec = flags.read(population.build(flags), n=n)
    found = interruptibly(lambda: drops_for(spec, width))
    warn_of(found.accuracy_cautions)
    if as_json:
        print_json({"drops": [asdict(drop) for drop in found]})
        return
    digits = max(2 - math.floor(math.log10(width)), 4)
    words = {"none": "none in (0, 1)", "returns": "none: the time returns to t_max at a higher p"}
    texts = (words.get(d.outcome) or f"{d.low:.{digits}f} < p < {d.high:.{digits}f}" for d in found)
    print_rows((f"drop {i}", text) for i, text in enumerate(texts, 1))


def listed(numbers: Iterable[float]) -> str:
    """Write numbers with commas between them."""
    return ", ".join(f"{number:.5g}" for number in numbers)


def error_text(standard_error: float, digits: int) -> str:
    """Write a standard error, which is infinite for what the counts cannot identify."""
    return "not identified" if math.isinf(standard_error) else f"{standard_error:.{digits}g}"


def information_rows(found: Information | Design, *more: tuple[str, str]) -> Rows:
    """The matrix, any further rows, and how it was computed."""
    matrix, unknowns = found.matrix, found.parameters
    if METHODS[found.method].is_random and found.error > _ROUNDING * matrix.item() > 0:
        value, error = matrix.item(), found.error
        digits = max(math.ceil(math.log10(value / error)) + 2, 3)  # all that have a meaning
        return [
            ("information", f"{value:.{digits}g}"),
            *more,
            ("error", f"{error:.1e}, or {100 * error / value:.2g}% (four standard errors)"),
            ("method", f"{found.method} (another --seed gives another sample)"),
        ]
    rows = [("information", f"{matrix[0, 0]:.11g}")]
    if len(unknowns) > 1:
        rows = [("information", "".join(f"{name:>17}" for name in unknowns))]
        rows += [
            (f"  {name}", "".join(f"{x:17.10g}" for x in row))
            for name, row in zip(unknowns, matrix, strict=True)
        ]
    text = "not known" if math.isnan(found.error) else f"{found.error:.1e}"
    return [*rows, *more, ("error", text), ("method", found.method)]


def _error_rows(errors: Mapping[str, float], are_of_interest: bool) -> Rows:
    """The standard errors: by name if they are of interest, or else under the matrix's columns."""
    if are_of_interest:
        each = (f"{in_words([name])}: {error_text(x, 4)}" for name, x in errors.items())
        return [("standard error" + "s" * (len(errors) > 1), "; ".join(each))]
    if len(errors) == 1 or all(map(math.isinf, errors.values())):
        return []
    return [("standard errors", "".join(f"{error_text(x, 4):>17}" for x in errors.values()))]
