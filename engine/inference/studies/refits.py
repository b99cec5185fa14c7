"""The fits of a simulation study, and their comparison with the true parameters."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from engine.arrays import Floats
from engine.errors import InputError, TooCostlyError
from engine.inference.fitting import Fit, unchecked_fit
from engine.inference.likelihoods.likelihood import Likelihood, work_at
from engine.inference.spec import FitSpec
from engine.inference.starts import started
from engine.inference.uncertainty.importance import RegionSample, sample_region
from engine.inference.uncertainty.profiles import LikelihoodRatio
from engine.models import Model
from engine.observation import FixedSize, ObservationModel
from engine.observation.series import COUNT, CountPairs, Series
from engine.options import ESTIMABLE

# These were set by trial, trading time for the accuracy that tests/engine/test_refits.py checks.
# The points for each unknown in each round. An area is then known to about 10%.
_ROUNDS = (40, 40, 40, 150)
# Few counts give the least elliptical regions, and by the diffusion more points cost little.
_FEW_PAIRS, _CHEAP_EFFORT = 20, 5
# An unknown with a relative standard error below this has an upper end.
_WELL_KNOWN = 0.1


class Outcome(IntEnum):
    """How a fit ended."""

    INTERIOR = 0
    BOUNDARY = 1  # or too near one, or on too flat a ridge, to have a standard error
    FLAT = 2  # on a ridge that runs to infinity, so that the estimate is one of many as good
    FAILED = 3


class Coverage(NamedTuple):
    """Whether the truth is in each profile interval, and in the joint region."""

    intervals: list[bool]
    region: bool


@dataclass(frozen=True)
class Refitter:
    """Fits counts that were simulated from a known model, and compares the fit with the truth.

    Attributes:
        spec: How to fit. The truth is added as a starting value.
        model: The true rates.
        observation: How the counts arise. The fits take a fixed initial size as known.
        times: When the population is counted.
        level: The confidence level of intervals and regions.
    """

    spec: FitSpec
    model: Model
    observation: ObservationModel
    times: Floats
    level: float

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The names of the parameters that are estimated."""
        return tuple(self.truth)

    @property
    def truth(self) -> dict[str, float]:
        """The true values of the unknowns."""
        counted = self.observation.parameters
        further = (n for n in ESTIMABLE if n in counted and (n != "p" or self.spec.estimate_p))
        values = self.model.values | {name: counted[name] for name in further}
        return {name: value for name, value in values.items() if name not in self.spec.known}

    def check(self) -> None:
        """Refuse settings under which every fit would fail."""
        if self.spec.transition == "continuous":
            raise InputError(
                "transition method 'continuous' needs every birth and death, but a study has "
                "counts at a few times. Use 'auto'."
            )
        if stray := self.spec.bounds.keys() - self.truth.keys():
            raise InputError(f"{min(stray)} has bounds, but is not estimated. Remove them.")
        for name, value in self.truth.items():
            low, high = self.spec.bounds.get(name, (0, math.inf))
            if value < 0:
                raise InputError(f"{name} is {value:g}, which no fit can give. Use lam and mu.")
            if not low <= value <= high:
                raise InputError(
                    f"{name} is {value:g}, outside its bounds of {low:g} to {high:g}. Widen them."
                )
        x0 = math.ceil(self.observation.initial.moments[0])
        steady, start = started(self._from_truth, Series([0, self.times[-1] or 1], [x0] * 2))
        space = self._from_truth.parameter_space(pairs := CountPairs.of(steady), start)
        work = work_at(space, pairs, space.theta_at(self.truth))
        Likelihood.chosen(space, steady, self.spec.transition, work)

    def fit(self, counts: ArrayLike) -> Fit | None:
        """Fit a row of counts for each population. Returns None if no maximum is found.

        The truth is one more start, so that no likelihood ratio is below 1.
        """
        if (largest := np.max(counts)) > COUNT.high:
            raise TooCostlyError(
                f"a count reached {largest:.3g}, and fits take up to {COUNT.high:.0e}. "
                "Use a shorter study."
            )
        initial = self.observation.initial
        first = initial.x0 if isinstance(initial, FixedSize) else None
        data = [Series([0, *self.times], [first, *row]) for row in np.asarray(counts).tolist()]
        try:
            result = unchecked_fit(self._from_truth, data)
        except TooCostlyError:
            raise
        except InputError:
            return None
        return result if result.converged else None

    def outcome(self, result: Fit | None) -> Outcome:
        """Classify a fit by where its estimate lies."""
        if result is None:
            return Outcome.FAILED
        test, state = LikelihoodRatio(result, self.level, 1), result.internals
        at_bound = state.theta > test.likelihood.space.high - 1e-3
        ran_off = np.isinf(self._upper_limits(test)[at_bound]).any()
        if ran_off or (state.on_ridge and self._is_unbounded(test, test.estimate[None])):
            return Outcome.FLAT
        return Outcome.BOUNDARY if None in result.standard_errors.values() else Outcome.INTERIOR

    def coverage(self, result: Fit) -> Coverage:
        """Test the truth by likelihood ratios, which is quicker than finding the intervals."""
        test = LikelihoodRatio(result, self.level, 1)
        truth = test.likelihood.space.theta_at(self.truth)
        at_truth, size = test.likelihood.value(truth), len(truth)
        starts = (truth, result.internals.theta) if size > 1 else ()

        def is_covered(i: int) -> bool:
            return any(test.profile(i, truth[i], start).value >= test.cutoff for start in starts)

        return Coverage(
            [at_truth >= test.cutoff or is_covered(i) for i in range(size)],
            at_truth >= LikelihoodRatio(result, self.level, size).cutoff,
        )

    def region(
        self, result: Fit, predicted: Floats, random: np.random.Generator, effort: int = 1
    ) -> RegionSample:
        """The joint region, sought first within the `predicted` covariance. It may be infinite."""
        test = LikelihoodRatio(result, self.level, size := len(self.truth))
        if size == 1:
            low, high = test.end(0, -1), self._upper_end(test, 0)
            return RegionSample(high - low, 0.0, np.array([[low], [high]]))
        is_cheap = result.transition == "diffusion" and not test.likelihood.has_cost_limit
        if is_cheap and len(test.likelihood.pairs.gaps) <= _FEW_PAIRS:
            effort *= _CHEAP_EFFORT
        covariance = predicted if np.isfinite(predicted).all() else test.rough_covariance()
        sample = sample_region(test, covariance, [effort * size * n for n in _ROUNDS], random)
        inside = np.vstack([test.estimate, sample.points])
        if math.isinf(sample.error) or self._is_unbounded(test, inside):
            return RegionSample(math.inf, math.nan, sample.points)
        return sample

    def _is_unbounded(self, test: LikelihoodRatio, inside: Floats) -> bool:
        """Whether some unknown can grow for ever, from these points, and stay in the region."""
        is_well_known = np.sqrt(np.diag(test.fit.covariance)) < _WELL_KNOWN * test.estimate
        return any(
            math.isinf(self._upper_end(test, i, np.log(inside[inside[:, i].argmax()])))
            for i in np.flatnonzero(np.isinf(self._upper_limits(test)) & ~is_well_known).tolist()
        )

    def _upper_end(self, test: LikelihoodRatio, index: int, *starts: Floats) -> float:
        end = test.end(index, 1, *starts)
        is_found = end < 0.999 * math.exp(test.likelihood.space.high[index])
        return end if is_found else float(self._upper_limits(test)[index])

    @cached_property
    def _from_truth(self) -> FitSpec:
        is_fixed = isinstance(self.observation.initial, FixedSize)
        return replace(self.spec, start=self.truth, first_exact=is_fixed or None)

    def _upper_limits(self, test: LikelihoodRatio) -> Floats:
        """Each unknown's upper bound, if the user or its range sets one, and otherwise infinity."""
        high = np.exp(test.likelihood.space.high)
        given = [self.spec.bounds.get(name, (0, math.inf))[1] for name in self.unknowns]
        return np.where(np.isfinite(given) | (high <= 1), high, math.inf)
