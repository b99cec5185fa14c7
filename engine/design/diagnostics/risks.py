"""The probabilities that a population dies out, or is never seen.

Both are bracketed on the smallest sizes alone. Holding the population below a cap can only raise
them, and writing off every path that reaches the cap can only lower them.
"""

from dataclasses import dataclass

import numpy as np

from engine.arrays import Floats
from engine.errors import TooCostlyError
from engine.markov.generator import transition_matrix
from engine.markov.truncation import truncated_rates
from engine.models import Model
from engine.observation import ObservationModel
from engine.simulation.branching import LINEAR_MODELS
from engine.simulation.paths import Simulation, draw_paths

# Risks are shown to 1%. The caps keep each matrix exponential to milliseconds.
CAPS = (60, 300)
_CLOSE_ENOUGH, _PATHS, _LARGE = 1e-3, 2000, 0.1


@dataclass(frozen=True)
class Risks:
    """The probabilities of two mishaps, for one population.

    Attributes:
        extinct: That it has died out for good by the last visit.
        nothing_seen: That every count is 0.
        error: An absolute error that covers both; if they were simulated, four standard errors.
    """

    extinct: float
    nothing_seen: float
    error: float


def risks(model: Model, observation: ObservationModel, times: Floats) -> Risks:
    """Compute them from the chain if the brackets close, and otherwise from seeded simulations."""
    can_die_out = model.is_stuck_at(0)
    for cap in CAPS:
        low = _probabilities(model, observation, times, cap, reflecting=False)
        high = _probabilities(model, observation, times, cap, reflecting=True)
        probabilities = (low + high) / 2
        error = np.abs(high - low)[0 if can_die_out else 1 :].max() / 2
        if error < _CLOSE_ENOUGH:
            break
    else:
        try:
            sizes = many_paths(model, observation, times).sizes
        except TooCostlyError:
            pass  # the brackets stand, with their error
        else:
            unseen = np.exp(observation.counts.log_pmf(0, sizes).sum(axis=1))
            each = np.array([sizes[:, -1] == 0, unseen])
            probabilities = each.mean(axis=1).clip(low, high)
            error = min(4 * max(each.std(axis=1).max() / _PATHS**0.5, 1 / _PATHS), 2 * error)
    extinct, nothing_seen = probabilities.clip(0, 1).tolist()
    return Risks(extinct * can_die_out, nothing_seen, float(error))


def many_paths(model: Model, observation: ObservationModel, times: Floats) -> Simulation:
    """Many seeded paths, by a method whose cost does not grow with the population."""
    method = "branching" if type(model) in LINEAR_MODELS else "tau-leaping"
    return draw_paths(model, observation, times, _PATHS, np.random.default_rng(0), method)


def cautions(found: Risks, is_perfect: bool, times: Floats) -> list[str]:
    """Describe repeated times and large risks in plain words."""
    said = []
    if len(repeated := np.unique(times[1:][np.diff(times) == 0])):
        listed = ", ".join(f"{time:.5g}" for time in repeated)
        advice = (
            "When all are seen, a recount adds nothing: use fewer visits."
            if is_perfect
            else "This assumes independent recounts: who is missed once is no likelier to be "
            "missed again. If that is doubtful, rule out repeats."
        )
        said.append(f"a time is repeated ({listed}). {advice}")
    margin = f" (± {found.error:.0%})" if found.error >= 0.005 else ""
    fates = {"dying out by the last visit": found.extinct, "never being seen": found.nothing_seen}
    if likely := [f"{x:.0%}{margin} of {fate}" for fate, x in fates.items() if x >= _LARGE]:
        said.append(
            f"a population has a chance of {', and '.join(likely)}. The standard errors are "
            "averages, so one study may do far worse. Start larger, or use more replicates."
        )
    return said


def _probabilities(
    model: Model, observation: ObservationModel, times: Floats, cap: int, reflecting: bool
) -> Floats:
    """The probabilities of size 0 at the end, and of no sighting, on a truncated chain."""
    birth, death = truncated_rates(model, cap, reflecting=reflecting)
    sizes, initial = np.arange(len(birth)), observation.initial
    anyhow = unseen = initial.censored_pmf(sizes[-1]) if reflecting else initial.pmf(sizes)
    missed = np.exp(observation.counts.log_pmf(0, sizes))
    for gap in np.diff(times, prepend=0.0):
        step = transition_matrix(birth, death, gap)
        anyhow, unseen = anyhow @ step, unseen @ step * missed
    return np.array([anyhow[0], unseen.sum()])
