"""The probabilities that a population dies out, or is never seen.

Both are bracketed on the smallest sizes alone. Holding the population below a cap can only raise
them, and writing off every path that reaches the cap can only lower them.
"""

from dataclasses import dataclass, replace

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import TooCostlyError
from popdesign.engine.information.spec import InformationSpec
from popdesign.engine.markov.generator import transition_matrix
from popdesign.engine.markov.truncation import truncated_rates
from popdesign.engine.simulation.paths import Simulation, simulate_study
from popdesign.engine.study.description import Study
from popdesign.engine.study.segments import Timeline

CAPS = (60, 300)  # these keep each matrix exponential to milliseconds
_CLOSE_ENOUGH = 1e-3  # risks are shown to 1%
_PATHS = 2000  # which so many paths about give
_LARGE = 0.1  # a risk that is worth a sentence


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


def risks(study: Study) -> Risks:
    """Those of a study's one group: from the chain if the brackets close, or else simulated."""
    [timeline], times = study.timelines, study.groups[0].times
    from_last_visit = timeline.segments[timeline.indices(times)[-1] :]
    can_die_out = all(segment.model.is_stuck_at(0) for segment in from_last_visit)
    if study.noise or not study.counts.has_pmf:
        drawn = seeded_paths(study)
        each = np.array([drawn.sizes[:, -1] == 0, ~drawn.counts.any(axis=1)])
        extinct, nothing_seen = each.mean(axis=1).tolist()
        return Risks(extinct * can_die_out, nothing_seen, _sampling_error(each))
    for cap in CAPS:
        low = _probabilities(timeline, times, cap, reflecting=False)
        high = _probabilities(timeline, times, cap, reflecting=True)
        probabilities = (low + high) / 2
        error = np.abs(high - low)[0 if can_die_out else 1 :].max() / 2
        if error < _CLOSE_ENOUGH:
            break
    else:
        try:
            sizes = seeded_paths(study).sizes
        except TooCostlyError:
            pass  # the brackets stand, with their error
        else:
            unseen = np.exp(timeline.counts_at(times).log_pmf(0, sizes).sum(axis=1))
            each = np.array([sizes[:, -1] == 0, unseen])
            probabilities = each.mean(axis=1).clip(low, high)
            error = min(_sampling_error(each), 2 * error)
    extinct, nothing_seen = probabilities.clip(0, 1).tolist()
    return Risks(extinct * can_die_out, nothing_seen, float(error))


def _sampling_error(each: Floats) -> float:
    return float(4 * max(each.std(axis=1).max() / _PATHS**0.5, 1 / _PATHS))


def seeded_paths(study: Study) -> Simulation:
    """Many paths of a study's one group, by a method whose cost does not grow with the size."""
    method: str | None = "branching" if study.model.is_branching else "tau-leaping"
    study = replace(study, groups=[replace(study.groups[0], populations=_PATHS)])
    if study.noise:  # Each path stands for another study, with periods of its own.
        study, method = replace(study, noise=replace(study.noise, synchrony=0.0)), None
    return simulate_study(study, np.random.default_rng(0), method)[0]


def cautions(found: Risks, spec: InformationSpec, times: Floats) -> list[str]:
    """Describe repeated times and large risks in plain words."""
    said = []
    if len(repeated := np.unique(times[1:][np.diff(times) == 0])):
        listed = ", ".join(f"{time:.5g}" for time in repeated)
        advice = (
            "When all are seen, a recount adds nothing: use fewer visits."
            if spec.experiment(times[-1]).is_perfect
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


def _probabilities(timeline: Timeline, times: Floats, cap: int, reflecting: bool) -> Floats:
    """The probabilities of size 0 at the end, and of no sighting, on a truncated chain."""
    rates = [truncated_rates(s.model, cap, reflecting=reflecting) for s in timeline.segments]
    sizes, initial = np.arange(len(rates[0][0])), timeline.initial
    anyhow = unseen = initial.censored_pmf(sizes[-1]) if reflecting else initial.pmf(sizes)
    for leg in timeline.legs(times):
        for i, time in leg:
            step = transition_matrix(*rates[i], time)
            anyhow, unseen = anyhow @ step, unseen @ step
        unseen = unseen * np.exp(timeline.segments[i].counts.log_pmf(0, sizes))
    return np.array([anyhow[0], unseen.sum()])
