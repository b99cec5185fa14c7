"""How thoroughly a design can be searched, and what that will cost."""

from dataclasses import dataclass
from functools import cached_property

from engine.arrays import Floats
from engine.design.optimizers import cross_entropy, starts
from engine.design.schedules import becker_kersting, equal_spacing
from engine.information.base import Experiment
from engine.information.choice import Choice, choose_method
from engine.information.diffusion import DIFFUSION
from engine.information.pure_birth.exact import EXACT
from engine.quantities import RTOL

# The most counts of pure birth for which every pattern of ties gets a climb.
MOST_EXHAUSTIVE = 6
# With more, the last digits of one value would cost more than the whole search.
_LONG_DESIGN_RTOL = 1e-6
# A short search gives up digits, down to the last of these, until an evaluation is this quick.
_SEARCH_RTOLS, _QUICK_SECONDS = (1e-7, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3), 0.03
_NODES_PER_PRIOR = 25


@dataclass(frozen=True)
class Effort:
    """For n counts, under so many priors."""

    experiment: Experiment
    n: int
    priors: int

    @property
    def tries_every_pattern(self) -> bool:
        """For pure birth, rather than the short search."""
        return self.n <= MOST_EXHAUSTIVE

    @cached_property
    def typical_times(self) -> Floats:
        """A schedule that costs about what the best will."""
        experiment = self.experiment
        if not experiment.is_pure_birth:
            return equal_spacing(self.n, experiment.horizon)
        growth = min(max(experiment.model.lam * experiment.horizon, 1e-9), 300)
        return experiment.horizon * becker_kersting(growth, self.n, approximate=True)

    def choose(self, method: str, rtol: float) -> Choice:
        """Pure birth is searched mostly at loose tolerances, and needs few full evaluations."""
        is_pure_birth = self.experiment.is_pure_birth
        if method == "auto" and is_pure_birth and not self.tries_every_pattern:
            rtol = max(RTOL.check(rtol), _LONG_DESIGN_RTOL)
        evaluations = self._scenarios * (5 if is_pure_birth else self._differenced_evaluations)
        return choose_method(method, self.experiment, self.typical_times, rtol, evaluations)

    def search_rtol(self, choice: Choice) -> float:
        """The finest accuracy at which schedules are compared."""
        method, rtol, _ = choice
        if not method.is_random and (method is not EXACT or self.tries_every_pattern):
            return rtol
        finer = (r for r in (rtol, *_SEARCH_RTOLS) if method.is_random or r >= rtol)
        quick = [r for r in finer if self._each(choice, r) < _QUICK_SECONDS]
        return min(quick, default=max(rtol, _SEARCH_RTOLS[-1]))

    def seconds(self, choice: Choice, by_cross_entropy: bool) -> float:
        """A rough cost of the search and the final values."""
        n, scenarios, tight, finest = (
            self.n,
            self._scenarios,
            choice.seconds,
            self.search_rtol(choice),
        )
        if choice.method is DIFFUSION:
            search = (2e-3 * n**2 + 1e-5 * n**4) * (1 + scenarios / 10)
            return 10 * tight + search * (5 if by_cross_entropy else 1)
        if by_cross_entropy:
            samples = cross_entropy.SAMPLES_PER_COUNT * n * cross_entropy.USUAL_ROUNDS
            return samples * self._each(choice, finest) * scenarios
        if not self.experiment.is_pure_birth:
            return self._differenced_evaluations * tight * scenarios
        loose, medium = (self._each(choice, max(rtol, finest)) for rtol in (1e-2, 1e-6))
        screens = 2 ** (n - 1) * 6 if self.tries_every_pattern else 25 * n
        return scenarios * (screens * (loose + 5e-5) + 3 * n * medium) + 3 * tight

    @property
    def _scenarios(self) -> int:
        return int(_NODES_PER_PRIOR**self.priors)

    @property
    def _differenced_evaluations(self) -> int:
        """Of a search with slopes by differences: the scatter, and then some fifty steps."""
        return starts.SAMPLES_PER_COUNT * self.n + 50 * (2 * self.n + 1)

    def _each(self, choice: Choice, rtol: float) -> float:
        method = EXACT if choice.method.is_random else choice.method
        return method.seconds(self.experiment, self.typical_times, rtol)
