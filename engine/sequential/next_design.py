"""The best times for further counts, given those that were made."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.cautions import warn_of
from engine.design.criteria import CRITERIA
from engine.design.diagnostics.precision import REPLICATES
from engine.design.optimal import design_for
from engine.design.result import Design
from engine.design.spec import DesignSpec
from engine.errors import InputError, look_up
from engine.inference.fitting import Fit
from engine.information.earlier import EarlierCounts
from engine.observation import DISPERSION, MEAN_X0
from engine.observation.series import Series
from engine.options import ESTIMABLE, Switch, documents
from engine.priors.joint import JointPrior
from engine.sequential.evidence import information_in_hand, scenarios, supposed
from engine.sequential.sizes import present_sizes


@documents(DesignSpec)
def next_design(
    result: Fit,
    n: int,
    t_max: float = DesignSpec.t_max,
    *,
    new_populations: int | None = None,
    x0: float | None = None,
    robust: bool = False,
    criterion: str = DesignSpec.criterion,
    interest: Iterable[str] = DesignSpec.interest,
    min_gap: float | None = None,
    step: float | None = None,
    allowed: Iterable[float] | None = None,
    fixed: Iterable[float] | None = None,
    repeats: bool = DesignSpec.repeats,
    compare: Iterable[float] | None = None,
    rtol: float = DesignSpec.rtol,
    method: str = DesignSpec.method,
) -> Design:
    """Find the best times for n further counts, from a fit to the counts so far.

    By default the same populations are visited again, and time 0 is the last count of any. The
    design starts from what the counts say of their present sizes. With `new_populations`, the fit
    is of a pilot study, and the design is for that many new ones, which start at time 0 from `x0`.
    That may be left out if the pilot's series all had the same start.

    Either way the design supposes the fitted values, and counts the information in hand. So its
    standard errors are those of a fit to the earlier counts and the further ones together.

    Args:
        result: A converged fit by maximum likelihood.
        new_populations: The number of new populations, if the design is not for the same ones.
        robust: Allow for the fit's uncertainty. The criterion is then ElogD, over values that have
            the covariance of the estimates.
        {options}

    Returns:
        The design. For new populations, give their number to its `precision`.

    Raises:
        InputError: If the fit does not settle the rates, and as `optimal_design` does.

    Examples:
        >>> import popdesign
        >>> counts = popdesign.Series([0, 1, 2], [40, 29, 22])
        >>> result = popdesign.fit(popdesign.PureDeath, counts)
        >>> design = popdesign.next_design(result, n=2, t_max=10)
        >>> design.times.round().tolist()
        [3.0, 9.0]
        >>> errors = result.standard_errors, design.precision().standard_errors
        >>> [round(each["mu"], 3) for each in errors]
        [0.072, 0.05]
    """
    design = design_for(next_spec(result, new_populations, x0, Switch().check(robust), locals()))
    warn_of(design.accuracy_cautions)
    return design


def next_spec(
    result: Fit,
    new_populations: int | None,
    x0: float | None,
    robust: bool,
    options: Mapping[str, Any],
) -> DesignSpec:
    """The specification of that design. The fit settles the `options` that describe counts."""
    if not isinstance(result, Fit):
        raise InputError(f"a {type(result).__name__} is no fit. Give the result of fit.")
    if new_populations is None and x0 is not None:
        raise InputError(
            f"x0 is {x0}, but the same populations go on from their present sizes. Leave it out, "
            "or plan for new ones."
        )
    result = supposed(result)
    spec, _, _, counts, start, *_ = result.internals
    names, information = list(result.estimates), information_in_hand(result)
    criterion = look_up(options.get("criterion", DesignSpec.criterion), CRITERIA, "criterion")
    priors = options.get("priors")
    if robust or (criterion.robust and not priors):
        if priors or criterion.name not in ("D", "ED", "ElogD"):
            raise InputError(
                "a design that is robust to the fit's uncertainty takes no priors, and has "
                "criterion ElogD or ED. Leave out the other options."
            )
        nodes = scenarios(result, information)
        priors = JointPrior(
            {k: v for k, v in nodes.items() if x0 is None or k not in start.parameters}
        )
        criterion = criterion if criterion.robust else CRITERIA["ElogD"]
    if new_populations is None:
        now = max(one.times[-1] for one in result.data)
        sizes, data = present_sizes(result, now), [_shifted(result, x, now) for x in result.data]
        earlier = EarlierCounts(information, sizes, 1, data, now, result.first_exact)
        x0 = start.parameters.get(MEAN_X0.name, 1)
    else:
        is_alike = x0 is None or not start.parameters
        if x0 is not None and MEAN_X0.name in start.parameters and MEAN_X0.name in names:
            information = _without(information, names.index(MEAN_X0.name))
            names.remove(MEAN_X0.name)
        origins = {one: one.start if start.parameters else one.times[0] for one in result.data}
        data = [_shifted(result, *pair) for pair in origins.items()] if is_alike else []
        replicates = int(REPLICATES.check(new_populations))
        earlier = EarlierCounts(information, None, replicates, data, 0.0, not start.parameters)
        x0 = _usual_start(result) if x0 is None else x0
    settled = {
        "model": result.model,
        "known": [name for name in result.model.parameters if name not in names],
        "estimate": [n for n in ESTIMABLE if n in names and n not in result.model.values],
        "estimate_p": False,
        "p": result.p,
        "x0": x0,
        "initial": spec.initial,
        "observation": spec.observation,
        "dispersion": counts.parameters.get(DISPERSION.name),
    }
    chosen = {"criterion": criterion.name, "priors": priors, "earlier": earlier}
    return DesignSpec.from_arguments({**options, **settled, **chosen})


def _usual_start(result: Fit) -> float:
    if mean := result.internals.start.parameters.get(MEAN_X0.name):
        return float(mean)
    firsts = {int(one.counts[0]) for one in result.data}
    if len(firsts) > 1 or not result.first_exact:
        raise InputError(
            "the pilot's series do not share a known start. Give the size of the new populations "
            "as x0 (--x0)."
        )
    return firsts.pop()


def _without(information: Floats, i: int) -> Floats:
    """The information on the other unknowns, with this one as a nuisance parameter."""
    reduced = information - np.outer(information[i], information[i]) / information[i, i]
    return np.asarray(np.delete(np.delete(reduced, i, 0), i, 1))


def _shifted(result: Fit, series: Series, origin: float) -> Series:
    times, is_exact = series.times - origin, result.first_exact or series.first_exact
    start = series.start - origin
    return Series(times, series.counts, series.name, start=start, first_exact=is_exact)
