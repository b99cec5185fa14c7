"""The best times at which to count."""

import logging
from collections.abc import Iterable, Mapping

import numpy as np

from engine.arrays import Floats
from engine.design.constraints import Constraints
from engine.design.result import Design
from engine.design.spec import Request
from engine.errors import InputError
from engine.models import Model
from engine.priors import Prior
from engine.quantities import DEFAULT_RTOL, N, checked_times

logger = logging.getLogger(__name__)

_LONG_SECONDS = 60


def optimal_design(
    model: Model,
    n: int,
    t_max: float = 1.0,
    *,
    p: float = 1.0,
    x0: int = 1,
    known: Iterable[str] = (),
    estimate_p: bool = False,
    rtol: float = DEFAULT_RTOL,
    method: str = "auto",
    criterion: str = "D",
    priors: Mapping[str, Prior] | None = None,
    min_gap: float | None = None,
    optimizer: str = "gradient",
    seed: int = 0,
    compare: Iterable[float] | None = None,
    step: float | None = None,
    allowed: Iterable[float] | None = None,
    fixed: Iterable[float] | None = None,
    repeats: bool = True,
) -> Design:
    """The n times up to t_max that tell most about the model's parameters.

    Times may be tied, and the last need not be t_max. The answer depends on the arguments alone.

    Args:
        model: The population, at the parameters' supposed values.
        n: The number of counts.
        t_max: The end of the study.
        p: The chance that an individual is seen. At 0, every count is at t_max.
        x0: The population at time 0.
        known: As for `fisher_information`, as are `estimate_p`, `rtol` and `method`.
        criterion: 'D', 'A', 'E' or 'T'; with priors 'ED', 'ElogD', 'maximin' or
            'maximin-efficiency'.
        priors: For some parameters, or for p, a prior to use in place of the supposed value.
        min_gap: The least time between counts, and before the first. By default 0, or
            t_max / 100 for the diffusion.
        optimizer: 'gradient', or the slower 'cross-entropy'.
        seed: For the cross-entropy optimiser, and for 'monte-carlo'.
        compare: The times of another schedule, of any length, whose efficiency is wanted.
        step: Count only at multiples of this, such as 1 for whole days.
        allowed: Count only at these times. Those after t_max are passed over.
        fixed: The times of visits that are settled already. They are among the n, and need not
            keep to `step`, `allowed` or `min_gap`.
        repeats: Whether two counts may share a time. If not, and nothing else keeps them apart,
            `min_gap` becomes t_max / 100.

    Raises:
        InputError: For a value out of range, an ill-posed criterion, constraints that cannot be
            met, parameters that no such design can identify, or work beyond the limits on cost.
    """
    names = (known,) if isinstance(known, str) else tuple(known)
    request = Request(
        model, n, t_max, p=p, x0=x0, known=names, estimate_p=estimate_p, rtol=rtol, method=method,
        criterion=criterion, priors=dict(priors or {}), min_gap=min_gap, optimizer=optimizer,
        seed=seed, constraints=Constraints.checked(step, allowed, fixed, repeats),
    )  # fmt: skip
    return design_for(request, compare)


def design_for(request: Request, compare: Iterable[float] | None = None) -> Design:
    """`optimal_design`, with its arguments gathered."""
    task = request.pose()
    rival = None if compare is None else checked_rival(compare, request.t_max)
    if (seconds := task.seconds()) > _LONG_SECONDS:
        logger.info(
            "This design will take roughly %.0f min. Fewer counts are far quicker.", seconds / 60
        )
    return Design.of(task.solve(), rival)


def checked_rival(times: Iterable[float], t_max: float) -> Floats:
    """A schedule that can be compared with a design."""
    rival = np.sort(checked_times(times))
    N.check(len(rival))
    if rival[-1] > t_max:
        raise InputError(
            f"the schedule to compare goes on to time {rival[-1]:g}, after t_max = {t_max:g}. "
            "Raise t_max, or leave the later times out."
        )
    return rival
