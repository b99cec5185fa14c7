"""The chance of going from one size to another, by five methods."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from engine.arrays import Floats
from engine.errors import InputError, TooCostlyError, look_up, warn_inaccurate
from engine.markov.forward import ForwardFilter
from engine.markov.gaussian import log_galton_watson, log_gaussian
from engine.markov.generator import transition_matrix
from engine.markov.laplace import laplace_rule, resolvent
from engine.markov.truncation import states_for
from engine.models import Model
from engine.observation.series import COUNT, CountPairs, Series
from engine.quantities import TIME

_MOST_WORK = 2e10
# Laplace inversion and the matrix exponential have absolute errors, not relative ones.
_FLOOR = {"laplace": 1e-8, "matrix-exponential": 1e-13}


def transition_probability(
    model: Model,
    start: ArrayLike,
    end: ArrayLike,
    time: ArrayLike,
    *,
    method: str = "uniformisation",
    log: bool = False,
) -> Floats:
    """The chance that a population of size `start` has size `end` after `time`.

    Args:
        model: The population.
        start: One or more sizes. They are broadcast with `end` and `time`.
        end: The sizes later.
        time: The time between.
        method: 'uniformisation', 'matrix-exponential' or 'laplace', which are exact; or the
            approximations 'diffusion' and 'galton-watson'.
        log: Return the logarithm, which by uniformisation never underflows.
    """
    start, end, time = np.broadcast_arrays(start, end, time)
    starts, ends = (
        np.array([COUNT.check(z) for z in sizes.ravel()], np.int64) for sizes in (start, end)
    )
    pairs = CountPairs(starts, ends, np.array([TIME.check(t) for t in time.ravel()]))
    if pairs.largest > model.largest:
        raise InputError(f"a size of {pairs.largest} is above the ceiling of {model.largest:g}.")
    logs = look_up(method, TRANSITIONS, "method")(model, pairs).reshape(start.shape)
    if log and method in _FLOOR and (logs < np.log(_FLOOR[method])).any():
        message = f"method '{method}' cannot give the log of a chance below {_FLOOR[method]:g}."
        warn_inaccurate(f"{message} Use 'uniformisation'.")
    return logs if log else np.exp(logs)


def _by_uniformisation(model: Model, pairs: CountPairs) -> Floats:
    """The window of sizes is widened until that changes nothing."""

    def one(start: int, end: int, gap: float) -> float:
        data, earlier = [Series([0, gap], [start, end])], np.nan
        if (
            np.add(*model.rates_at(float(max(start, end))))
            * gap
            * (abs(end - start) + np.sqrt(end))
            > _MOST_WORK
        ):
            raise TooCostlyError(
                f"going from {start} to {end} in time {gap:g} costs too much. Use method "
                "'diffusion'."
            )
        for width in (1, 2, 4, 8, 16, 32):
            value = ForwardFilter(data, True, width).run(model, 1.0).value
            if value == earlier or abs(value - earlier) < 1e-10:
                return value
            earlier = value
        warn_inaccurate("paths stray too far for this chance to be sure.")
        return value

    return np.array([one(*step) for step in zip(*pairs, strict=True)])


def _by_gap(
    chances: Callable[[Floats, Floats, CountPairs], Floats],
) -> Callable[[Model, CountPairs], Floats]:
    def log_chances(model: Model, pairs: CountPairs) -> Floats:
        (birth,), (death,) = model.rate_table(states_for(model, pairs))
        out: Floats = (pairs.starts == pairs.ends).astype(float)
        for gap in np.unique(pairs.gaps[pairs.gaps > 0]):
            here = pairs.gaps == gap
            out[here] = chances(birth, death, pairs.only(here))
        with np.errstate(divide="ignore"):
            np.log(out.clip(0, 1), out=out)
        return out

    return log_chances


def _exponential(birth: Floats, death: Floats, pairs: CountPairs) -> Floats:
    chances: Floats = transition_matrix(birth, death, pairs.gaps[0])[pairs.starts, pairs.ends]
    return chances


def _inverted(birth: Floats, death: Floats, pairs: CountPairs) -> Floats:
    points, weights = laplace_rule(pairs.gaps[0], (birth + death).max())
    starts, which = np.unique(pairs.starts, return_inverse=True)
    chances: Floats = (
        resolvent(birth, death, points, starts, rows=True)[pairs.ends, :, which].real @ weights
    )
    return chances


TRANSITIONS: dict[str, Callable[[Model, CountPairs], Floats]] = {
    "uniformisation": _by_uniformisation,
    "matrix-exponential": _by_gap(_exponential),
    "laplace": _by_gap(_inverted),
    "diffusion": log_gaussian,
    "galton-watson": log_galton_watson,
}
