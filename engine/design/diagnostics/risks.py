"""The chances that a population dies out, or is never seen.

Both are bracketed on the smallest sizes alone. Holding the population below a cap can only raise
them, and writing off every path that reaches the cap can only lower them.
"""

from dataclasses import dataclass

import numpy as np

from engine.arrays import Floats
from engine.errors import TooCostlyError
from engine.markov.generator import generator_matrix
from engine.models import Model
from engine.simulation.branching import LINEAR_MODELS
from engine.simulation.paths import Simulation, simulate

CAPS = (60, 300)
_CLOSE_ENOUGH, _PATHS, _LARGE = 1e-3, 2000, 0.1


@dataclass(frozen=True)
class Risks:
    """Chances for one population.

    Attributes:
        extinct: That it has died out for good by the last visit.
        nothing_seen: That every count is 0.
        error: An absolute error that covers both; if they were simulated, four standard errors.
    """

    extinct: float
    nothing_seen: float
    error: float


def risks(model: Model, x0: int, p: float, times: Floats) -> Risks:
    """From the chain if the brackets close, and otherwise from seeded simulations."""
    can_die_out = model.is_stuck_at(0)
    for cap in CAPS:
        low, high = (_chances(model, x0, p, times, cap, held) for held in (False, True))
        chances, error = (low + high) / 2, np.abs(high - low)[0 if can_die_out else 1 :].max() / 2
        if error < _CLOSE_ENOUGH:
            break
    else:
        try:
            sizes = crowd(model, x0, p, times).sizes
        except TooCostlyError:
            pass  # the brackets stand, with their error
        else:
            each = np.array([sizes[:, -1] == 0, (1 - p) ** sizes.sum(axis=1)])
            chances = each.mean(axis=1).clip(low, high)
            error = min(4 * max(each.std(axis=1).max() / _PATHS**0.5, 1 / _PATHS), 2 * error)
    extinct, unseen = chances.clip(0, 1).tolist()
    return Risks(extinct * can_die_out, unseen, float(error))


def crowd(model: Model, x0: int, p: float, times: Floats) -> Simulation:
    """Many seeded paths, by a method whose cost does not grow with the population."""
    method = "branching" if type(model) in LINEAR_MODELS else "tau-leaping"
    return simulate(model, times, x0=x0, p=p, paths=_PATHS, seed=0, method=method)


def cautions(chances: Risks, p: float, times: Floats) -> list[str]:
    """In plain words."""
    said = []
    if len(repeated := np.unique(times[1:][np.diff(times) == 0])):
        listed = ", ".join(f"{time:.5g}" for time in repeated)
        said.append(
            f"a time is repeated ({listed}). When all are seen, a recount adds nothing: use fewer "
            "visits."
            if p == 1
            else f"a time is repeated ({listed}). This assumes independent recounts: who is missed "
            "once is no likelier to be missed again. If that is doubtful, rule out repeats."
        )
    doubt = f" (± {chances.error:.0%})" if chances.error >= 0.005 else ""
    fates = {
        "dying out by the last visit": chances.extinct,
        "never being seen": chances.nothing_seen,
    }
    if likely := [f"{x:.0%}{doubt} of {fate}" for fate, x in fates.items() if x >= _LARGE]:
        said.append(
            f"a population has a chance of {', and '.join(likely)}. The standard errors are "
            "averages, so one study may do far worse. Start larger, or use more replicates."
        )
    return said


def capped_generator(model: Model, cap: int, held: bool) -> Floats:
    """Of the sizes from 0 to the cap. A birth beyond it is prevented, or else ends the path."""
    (birth,), (death,) = model.rate_table(np.arange(min(cap, model.largest) + 1.0))
    birth[-1] *= not held
    generator: Floats = generator_matrix(birth, death)
    return generator


def _chances(model: Model, x0: int, p: float, times: Floats, cap: int, held: bool) -> Floats:
    """Of size 0 at the end, and of no sighting."""
    from scipy.linalg import expm

    generator = capped_generator(model, cap, held)
    sizes = np.arange(len(generator))
    anyhow = unseen = (sizes == (min(x0, cap) if held else x0)).astype(float)
    for gap in np.diff(times, prepend=0.0):
        step = expm(generator * gap)
        anyhow, unseen = anyhow @ step, unseen @ step * (1 - p) ** sizes
    return np.array([anyhow[0], unseen.sum()])
