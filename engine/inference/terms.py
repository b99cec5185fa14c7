"""The unknowns that a fit's formulas add, and whether the covariates can identify them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, suggest
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.models import MODELS
from popdesign.engine.observation import MEAN_X0
from popdesign.engine.observation.series import Series
from popdesign.engine.quantities import P, Quantity
from popdesign.engine.study.formulas import Formula
from popdesign.engine.study.model_matrix import ModelMatrix, model_matrices
from popdesign.engine.study.parameters import Effect, identity, log

_ENDLESS = 18.4  # An effect of so many powers of e over its covariate's range stands for infinity.
_FAR = 10.0  # A baseline is not put so many ranges beyond the covariate's values, as in the year 0.
_BEYOND_DOSES = 10.0  # An EC50 is sought within this factor of the doses,
_SLOPES = (0.2, 10.0)  # and Hill's slope between these.
_FEWEST_DOSES = 4  # With fewer above 0, that slope is 1.


class Terms(NamedTuple):
    """What the formulas make of some series.

    Attributes:
        arguments: The parameters of the model that are covariates themselves.
        bounds: Those on theta, for each unknown.
        ranges: For each unknown coefficient, the range of its covariate.
        typical: The mean of each covariate.
    """

    effects: tuple[Effect, ...] = ()
    matrices: Sequence[ModelMatrix] | None = None
    arguments: Sequence[str] = ()
    bounds: Mapping[str, Floats] = {}
    ranges: dict[str, float] = {}  # noqa: RUF012
    typical: Mapping[str, float] = {}

    @classmethod
    def of(
        cls,
        spec: FitSpec,
        series: Sequence[Series],
        quantities: Mapping[str, Quantity],
        known: Mapping[str, float],
    ) -> "Terms":
        """`quantities` are all the parameters, and `known` the values of some."""
        columns = {*spec.covariates} & series[0].visits.columns.keys()
        is_own = spec.model not in MODELS.values()
        arguments = [name for name in quantities if is_own and name in columns & spec.own_names]
        formulas = [*spec.formulas, *map(Formula.of_argument, arguments)]
        found = cls._of(spec, series, formulas, quantities, known, arguments) if formulas else cls()
        names = [name for effect in found.effects for name in effect.values]
        for name in (name for name in (*spec.known, *spec.bounds, *spec.start) if ":" in name):
            if name not in names:
                advice = suggest(name, names) if names else "Give the formula that has it."
                raise InputError(f"there is no coefficient {name!r}. {advice}")
        return found

    @classmethod
    def _of(
        cls,
        spec: FitSpec,
        series: Sequence[Series],
        formulas: Sequence[Formula],
        quantities: Mapping[str, Quantity],
        known: Mapping[str, float],
        arguments: Sequence[str],
    ) -> "Terms":
        roles = {
            name: "rate" for name, q in quantities.items() if name in spec.own_names and not q.whole
        }
        roles |= {P.name: "count"} | dict.fromkeys({MEAN_X0.name} & {*quantities}, "start")
        for formula in (x for x in formulas if x.parameter not in roles):
            raise InputError(
                f"formula {formula.text!r} is for {formula.parameter}, which cannot vary. Give it "
                f"for one of {', '.join(roles)}."
            )
        effects, matrices, taken = model_matrices(formulas, roles, [one.visits for one in series])
        bounds, ranges, typical, own = {}, {}, {}, []
        for effect in effects:
            name, parameter, values = effect.name, effect.parameter, taken[effect.name]
            typical[effect.covariate], span = float(values.mean()), float(np.ptp(values))
            if parameter in arguments:
                own.append(effect._replace(coefficient=1.0, link=identity, term=""))
                continue
            if parameter == P.name and known.get(P.name) == 1:  # Such counts may see some twice.
                effect = effect._replace(link=log)
            is_given = parameter in {*known, *spec.bounds} or spec.constraints
            if (
                not is_given
                and abs(nearest := np.clip(0, values.min(), values.max())) > _FAR * span > 0
            ):
                effect = effect._replace(reference=float(nearest))
            if name not in spec.known:
                ranges[name] = span or abs(values[0]) or 1.0
                given = np.multiply(spec.bounds.get(name, (-np.inf, np.inf)), ranges[name])
                bounds[name] = _ordered(name, given.clip(-_ENDLESS, _ENDLESS))
            if hill := effect.hill:
                doses = np.unique((every := taken[f"{parameter}:{hill.dose}"])[every > 0])
                if not len(doses):
                    raise InputError(f"no dose is above 0, so {name} has no effect. Leave it out.")
                typical[hill.dose] = float(np.median(every))
                effect = effect._replace(
                    hill=hill._replace(ec50=float(np.exp(np.log(doses).mean())))
                )
                ends = (doses[0] / _BEYOND_DOSES, doses[-1] * _BEYOND_DOSES), _SLOPES
                for part, far in [*zip(hill.values, ends, strict=True)][
                    : 1 + (len(doses) >= _FEWEST_DOSES)
                ]:
                    if part not in spec.known:
                        bounds[part] = _ordered(
                            part, np.log(np.clip(spec.bounds.get(part, far), *far))
                        )
            fixed = {
                n: Quantity(n, "a coefficient", -np.inf).check(x)
                for n, x in spec.known.items()
                if ":" in n
            }
            own.append(effect.at(fixed))
        _refuse_confounded(own, taken, bounds, known)
        return cls(tuple(own), matrices, arguments, bounds, ranges, typical)

    def reach(self, parameter: str) -> float:
        """How far below its usual value a baseline may lie, in theta."""
        return _ENDLESS / 2 * any(effect.parameter == parameter for effect in self.effects)


def _ordered(name: str, bounds: Floats) -> Floats:
    if not bounds[0] < bounds[1]:
        raise InputError(
            f"the bounds of {name} leave no room. Give the lowest, and then the highest."
        )
    return bounds


def _refuse_confounded(
    effects: Sequence[Effect],
    taken: Mapping[str, Floats],
    unknowns: Mapping[str, Floats],
    known: Mapping[str, float],
) -> None:
    """Name the first unknown whose column follows from those before it, for its parameter."""
    columns: dict[str, list[Floats]] = {}
    seen = set[str]()
    for effect in effects:
        parameter, values = effect.parameter, taken[effect.name] - effect.reference
        own = {effect.name: values}
        if hill := effect.hill:  # Each of its parameters needs another dose.
            doses = {hill.dose: taken[f"{parameter}:{hill.dose}"]}
            responses = (hill.response(doses, hill.values) ** power for power in (1, 2, 3))
            own = {name: values * x for name, x in zip(effect.values, responses, strict=True)}
        earlier = columns.setdefault(parameter, [np.ones(len(values))] * (parameter not in known))
        for name in (name for name in own if name in unknowns and name not in seen):
            seen.add(name)
            earlier.append(own[name] / (np.abs(own[name]).max() or 1))
            if np.linalg.matrix_rank(earlier, 1e-8) < len(earlier):
                reason = "follows from the terms before it"
                if not np.ptp(own[name]):
                    reason = "is the same wherever it could have an effect"
                raise InputError(
                    f"the counts cannot identify {name}, because the term {effect.term} "
                    f"{'has too few doses' if name != effect.name else reason}. Leave the term "
                    f"out, or make {name} known."
                )
