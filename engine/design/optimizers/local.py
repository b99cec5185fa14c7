"""Local search: from one guess or from many, to the optima of an objective with a tolerance."""

import functools
import math
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.design.optimizers.quasi_newton import FIRST_STEP, ascent, max_norm, solved
from popdesign.engine.design.space import gaps, tie_pattern, ties, untied
from popdesign.engine.optimize import Constraint, minimize

# (scaled times, directions in which they move, rtol) -> the objective, and its derivatives.
ValueAndGradient = Callable[[Floats, Floats, float], tuple[float, Floats]]

_RTOL_FACTOR = 5  # true errors are far below their bounds, so a search asks for less than it needs
_LAG_SHARE = 0.1  # a search gives up once a step would make up less than this share of its lag
_DIFFERENCE_STEP = 2e-3  # for the Hessian: its truncation error against the gradients' noise
_ROUGHLY_CONVERGED = 1e-3  # after a Newton step this short, rough gradients can do no more
_CONVERGED = 3e-5  # a Newton step this short leaves an error of about a fiftieth of itself
# With this many counts of pure birth, rough gradients are merged and fine ones are pruned, at far
# more cost. One more gradient, a little finer than the rough ones, then saves a fine one.
_HALFWAY_COUNTS = 6
_WORTH_POLISHING = 2e-4  # at a finer tolerance, the last digits of the times are worth finding

# A local search at one of these tolerances ends well within that much of its optimum's value.
_SCREENS = (3e-3, 1e-4, 3e-6, 1e-7, 1e-9, 1e-11)
_POLISH_RTOL = 1e-6  # the coarsest tolerance of the last gradients, unless `rtol` is coarser
_ROUGH_POLISH_FACTOR = 100  # the earlier ones may be this many times rougher
_SAME_OPTIMUM = 0.05  # optima this close, with the same ties, are followed only once
_NEARLY_BEST = 0.01  # an optimum this far below the best may yet win once its ties are undone
_NEAR_STEP = 0.01  # the first step from a rough optimum

# The least of several values has a kink wherever two of them cross, so maximin designs take SLSQP.
_MAXIMIN_RTOL = 1e-7  # finer than the change at which the refinement of scenarios stops
_SMOOTH = {"ftol": 1e-10, "maxiter": 100}  # when to stop, if the values are smooth
_ROUGH = {"ftol": 2e-5, "maxiter": 15}  # and if their error jumps about


class LocalOptimum(NamedTuple):
    """Where a local search began and ended, its value, and how much it gained."""

    guess: Floats
    scaled: Floats
    value: float
    improvement: float


def local_search(
    objective: ValueAndGradient,
    guess: Floats,
    rtol: float,
    first_step: float = FIRST_STEP,
    threshold: float = -math.inf,
    searched: Collection[tuple[bool, ...]] = (),
) -> LocalOptimum:
    """Climb to the nearest optimum. The guess's ties are kept, and more may be made.

    The search ends early if it lags far behind the `threshold` that a contender must reach, or if
    it is below that and has run into ties that were `searched` already.
    """
    pattern = tie_pattern(ties(guess))
    scaled = pattern.scaled(x0 := guess[pattern.firsts])
    base, gradient = objective(scaled, pattern.directions, _RTOL_FACTOR * rtol)
    best = LocalOptimum(guess, scaled, base, 0.0)
    steepness = max_norm(gradient)
    if not (math.isfinite(base) and steepness):
        return best

    def remembered(x: Floats) -> tuple[float, Floats]:
        nonlocal best
        scaled = pattern.scaled(x)
        value, gradient = objective(scaled, pattern.directions, _RTOL_FACTOR * rtol)
        if value > best.value:
            best = LocalOptimum(guess, scaled, value, value - base)
        return value, gradient

    def is_futile(here: Floats, there: Floats, gain: float) -> bool:
        if gain < _LAG_SHARE * (threshold - best.value):
            return True
        # Ties among the free coordinates are new, and only those can lead into another pattern.
        keeps_new_ties = any(new_ties := ties(here)) and new_ties == ties(there)
        return keeps_new_ties and best.value < threshold and ties(pattern.scaled(here)) in searched

    # Even a flat objective is followed until its slope has fallen.
    ftol = min(0.01 * rtol, 2e-3 * steepness)
    ascent(remembered, x0, base, gradient, ftol, first_step, is_futile)
    return best


def polish(
    objective: ValueAndGradient, guess: Floats, rtol: float, rough_rtol: float
) -> Floats | None:
    """Newton's method on the gradient alone. Returns None if the guess is not near an optimum.

    Near an optimum, values differ by less than their error long before gradients do. The Hessian
    and the first steps need only `rough_rtol`.
    """
    pattern, accuracy = tie_pattern(ties(guess)), rough_rtol
    x = guess[pattern.firsts]
    if not len(x):
        return pattern.scaled(x)

    def gradient_at(x: Floats) -> Floats:
        return objective(pattern.scaled(x), pattern.directions, accuracy)[1]

    gradient, width = gradient_at(x), min(_DIFFERENCE_STEP, gaps(x).min() / 2)
    hessian = np.array([gradient - gradient_at(x + width * e) for e in np.eye(len(x))]) / width
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian + hessian.T)[0] <= 0:
        return None
    for _ in range(12):
        try:
            step = solved(hessian.T, gradient)
        except np.linalg.LinAlgError:  # the last step left the gradient just as it was
            return None
        x, length = x + step, max_norm(step)
        if not min(gaps(x).tolist()) > 0 or length > 2 * FIRST_STEP:
            return None
        if length < _CONVERGED and accuracy == rtol:
            return pattern.scaled(x)
        if length < _ROUGHLY_CONVERGED and accuracy != rtol:
            is_halfway = accuracy == rough_rtol and len(guess) == _HALFWAY_COUNTS
            accuracy = max(rough_rtol / _RTOL_FACTOR, rtol) if is_halfway else rtol
            gradient = gradient_at(x)
        else:
            gradient = gradient_at(x)
            hessian -= step[:, None] * gradient / (step @ step)  # Broyden's update
    return None


def refined(objective: ValueAndGradient, scaled: Floats, rtol: float) -> Floats:
    """Follow a rough optimum to the accuracy of the search."""
    scaled = local_search(objective, scaled, rtol / 5).scaled
    polished = polish(objective, scaled, rtol, rtol) if rtol < _WORTH_POLISHING else None
    return scaled if polished is None else polished


def multistart(
    objective: ValueAndGradient,
    guesses: Iterable[Floats],
    rtol: float,
    bound: Callable[[Floats], float] | None = None,
) -> tuple[list[Floats], list[LocalOptimum]]:
    """Return the scaled times that may be best, polished, and the rough optima that are not.

    The tolerance tightens until the searches near the top have gained more than it, so a flat
    objective gets the digits that it needs and a steep one does not pay for them.

    Giving a `bound` says that there is one guess for each pattern of ties. It takes a guess, and
    returns a value that no schedule with those ties can exceed.
    """
    guesses, rejected = list(guesses), []
    for stage, screen in enumerate(max(screen, rtol) for screen in _SCREENS):
        if stage == 0:
            optima = _explored(objective, guesses, screen, bound)
        else:
            optima = [local_search(objective, guess, screen, _NEAR_STEP) for guess in guesses]
        threshold = max(found.value for found in optima) - screen
        rejected += [found for found in optima if found.value < threshold]
        contenders = [found for found in optima if not found.value < threshold]
        # Noise alone may have led a search into a new tie.
        stalled = (found for found in contenders if found.improvement < screen)
        again = [found.guess for found in stalled if ties(found.guess) != ties(found.scaled)]
        distinct = _distinct(contenders)
        if screen <= rtol or (not again and (len(distinct) == 1 or stage > 0)):
            break
        guesses = distinct + again
    accuracy = max(min(_POLISH_RTOL, screen / 100), rtol)
    return [_finish(objective, scaled, accuracy) for scaled in distinct], rejected


def _explored(
    objective: ValueAndGradient,
    guesses: list[Floats],
    rtol: float,
    bound: Callable[[Floats], float] | None,
) -> list[LocalOptimum]:
    """Search from each guess, and then from the leading optima with their early ties undone."""
    optima, searched, best = list[LocalOptimum](), set[tuple[bool, ...]](), -math.inf
    for guess in guesses:
        if bound is None:
            optima.append(local_search(objective, guess, rtol))
        elif not bound(guess) < best - rtol:
            optima.append(local_search(objective, guess, rtol, FIRST_STEP, best - rtol, searched))
            searched.add(ties(guess))
        best = max(best, optima[-1].value)
    near = _distinct([found for found in optima if found.value > best - rtol - _NEARLY_BEST])
    apart = (x for x in map(untied, near) if x is not None)
    return optima + [local_search(objective, x, rtol) for x in apart]


def _distinct(optima: list[LocalOptimum]) -> list[Floats]:
    kept: list[Floats] = []
    for _, scaled, _, _ in sorted(optima, key=lambda found: -found.value):
        alike = (other for other in kept if ties(other) == ties(scaled))
        if all(np.abs(scaled - other).max() > _SAME_OPTIMUM for other in alike):
            kept.append(scaled)
    return kept


def _finish(objective: ValueAndGradient, scaled: Floats, rtol: float) -> Floats:
    polished = polish(objective, scaled, rtol, _ROUGH_POLISH_FACTOR * rtol)
    if polished is None:
        scaled = local_search(objective, scaled, max(rtol / 100, 1e-12)).scaled
        polished = polish(objective, scaled, rtol, rtol)
    return scaled if polished is None else polished


def maximize_minimum(
    by_scenario: Callable[[Floats, Floats, float], tuple[Floats, Floats]],
    guess: Floats,
    rtol: float = _MAXIMIN_RTOL,
) -> Floats:
    """Use the epigraph form, which is smooth: maximise s, where every value is at least s."""
    n, is_rough, tried = len(guess), rtol > _MAXIMIN_RTOL, dict[float, Floats]()

    @functools.lru_cache(maxsize=1)
    def evaluate(*x: float) -> tuple[Floats, Floats]:
        scaled = np.maximum.accumulate(np.clip(x, 0, 1))
        values, gradient = by_scenario(scaled, np.eye(n), max(rtol, _MAXIMIN_RTOL))
        tried[values.min()] = scaled
        return values.clip(-1e3), np.column_stack([gradient.T, -np.ones(len(values))])

    above = Constraint(lambda x: evaluate(*x[:-1])[0] - x[-1], lambda x: evaluate(*x[:-1])[1])
    steps = np.diff(np.eye(n, n + 1), axis=0)
    in_order = Constraint(lambda x: steps @ x, lambda _: steps)
    x = minimize(
        # SLSQP's first step is the gradient itself.
        lambda x: (-FIRST_STEP * x[-1], -FIRST_STEP * np.eye(n + 1)[-1]),
        np.append(guess, evaluate(*guess)[0].min()),
        ([0] * n + [-np.inf], [1] * n + [np.inf]),
        [above, in_order] if n > 1 else [above],
        _ROUGH if is_rough else _SMOOTH,
    )
    best = tried[max(tried)] if is_rough else x[:-1]
    return np.asarray(np.maximum.accumulate(best.round(10).clip(0, 1)))
