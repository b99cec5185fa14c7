"""The fits of a simulation study, and their comparison with the true parameters."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, TooCostlyError
from popdesign.engine.inference.fitting import Fit, unchecked_fit
from popdesign.engine.inference.likelihoods.choice import chosen
from popdesign.engine.inference.parameters.space import AT_BOUND
from popdesign.engine.inference.reading import read
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.inference.uncertainty.profiles import LikelihoodRatio
from popdesign.engine.inference.uncertainty.regions import Region, sample_region
from popdesign.engine.observation import FixedSize
from popdesign.engine.observation.series import COUNT, Series, Visits
from popdesign.engine.options import ESTIMABLE
from popdesign.engine.study.noise import ENVIRONMENT, HETEROGENEITY, SYNCHRONY
from popdesign.engine.study.parameters import ParameterMap
from popdesign.engine.study.segments import Timeline

_ROUNDS = (40, 40, 40, 150)  # points for each unknown, which give an area to about 10%
_FEW_PAIRS = 20  # So few counts give the least elliptical regions, which deserve more points.
_WELL_KNOWN = 0.1  # An unknown with a smaller relative standard error has an upper end.


class Outcome(IntEnum):
    """How a fit ended."""

    INTERIOR = 0
    BOUNDARY = 1  # or too near one, or on too flat a ridge, to have a standard error
    FLAT = 2  # on a ridge that runs to infinity, so that the estimate is one of many as good
    FAILED = 3


@dataclass(frozen=True)
class Refitter:
    """Fits counts that were simulated from a known model, and compares the fit with the truth.

    Attributes:
        spec: How to fit. The truth is added as a starting value.
        parameters: The true values. The fits take a fixed initial size as known, and any noise.
        times: When the population is counted.
        level: The confidence level of intervals and regions.
        covariates: A row for each time at which they take their values.
    """

    spec: FitSpec
    parameters: ParameterMap
    times: Floats
    level: float
    covariates: Visits | None = None

    @property
    def truth(self) -> dict[str, float]:
        """The true values of the unknowns."""
        counted = self.parameters.counts.parameters | self.parameters.start.parameters
        further = (n for n in ESTIMABLE if n in counted and (n != "p" or n in self.spec.estimate))
        values = self.parameters.model.values | {name: counted[name] for name in further}
        values |= {
            name: x for e in self.parameters.effects if e.term for name, x in e.values.items()
        }
        given = [*self.spec.known, *(self.covariates.columns if self.covariates else ())]
        return {name: value for name, value in values.items() if name not in given}

    def check(self) -> None:
        """Refuse settings under which every fit would fail."""
        if not self.spec.takes_counts:
            raise InputError(
                f"transition method '{self.spec.transition}' needs every birth and death, but a "
                "study has counts at a few times. Use 'auto'."
            )
        if stray := self.spec.bounds.keys() - self.truth.keys():
            raise InputError(f"{min(stray)} has bounds, but is not estimated. Remove them.")
        for name, value in self.truth.items():
            low, high = self.spec.bounds.get(name, (0, math.inf))
            if ":" in name and name not in self.spec.bounds:
                continue
            if value < 0 and ":" not in name:
                raise InputError(f"{name} is {value:g}, which no fit can give. Use lam and mu.")
            if not low <= value <= high:
                raise InputError(
                    f"{name} is {value:g}, outside its bounds of {low:g} to {high:g}. Widen them."
                )
        x0 = math.ceil(Timeline(self.parameters).initial.moments[0])
        space, steady = read(
            self._from_truth, [self._series([0, self.times[-1] or 1], [x0] * 2)] * 2
        )
        theta = space.theta_at(self.truth)
        chosen(self.spec.method, space, steady, theta, space.work_at(theta, steady.pairs))

    def fit(self, counts: ArrayLike) -> Fit | None:
        """Fit a row of counts for each population. Returns None if no maximum is found.

        The truth is one more guess, so that no likelihood ratio is below 1.
        """
        if (largest := np.max(counts)) > COUNT.high:
            raise TooCostlyError(
                f"a count reached {largest:.3g}, and fits take up to {COUNT.high:.0e}. "
                "Use a shorter study."
            )
        initial = self.parameters.start
        first = initial.x0 if isinstance(initial, FixedSize) else None
        data = [
            self._series([0, *self.times], [first, *row]) for row in np.asarray(counts).tolist()
        ]
        try:
            result = unchecked_fit(self._from_truth, data)
        except TooCostlyError:
            raise
        except InputError:
            return None
        return result if result.converged else None

    def _series(self, times: list[float], counts: list[Any]) -> Series:
        """With a visit but no count wherever a covariate changes."""
        columns = {}
        if rows := self.covariates:
            changes = [time for time in rows.times.tolist() if 0 < time < times[-1]]
            times, counts = times + changes, counts + [None] * len(changes)
            columns = dict(rows.take(rows.times.searchsorted(times, "right") - 1).columns)
        return Series(times, counts, covariates=columns, fractional=not self.spec.counts.is_whole)

    def outcome(self, result: Fit | None) -> Outcome:
        """Classify a fit by where its estimate lies."""
        if result is None:
            return Outcome.FAILED
        test = LikelihoodRatio(result, self.level, 1)
        ran_off = np.isinf(self._upper_limits(test)[test.theta > test.space.high - AT_BOUND]).any()
        if ran_off or (result.internals.on_ridge and self._is_unbounded(test, test.estimate[None])):
            return Outcome.FLAT
        return Outcome.BOUNDARY if None in result.standard_errors.values() else Outcome.INTERIOR

    def coverage(self, result: Fit) -> tuple[list[bool], bool]:
        """Whether the truth is in each profile interval, and in the joint region.

        Testing it by likelihood ratios is quicker than finding the intervals.
        """
        test = LikelihoodRatio(result, self.level, 1)
        truth = test.space.theta_at(self.truth)
        at_truth, size = test.likelihood.value(truth), len(truth)
        guesses = (truth, test.theta) if size > 1 else ()
        intervals = [
            at_truth >= test.cutoff
            or any(test.profile(i, truth[i], guess).value >= test.cutoff for guess in guesses)
            for i in range(size)
        ]
        return intervals, at_truth >= LikelihoodRatio(result, self.level, size).cutoff

    def region(
        self, result: Fit, predicted: Floats, random: np.random.Generator, effort: int = 1
    ) -> Region:
        """The joint region, sought first within the `predicted` covariance. It may be infinite."""
        test = LikelihoodRatio(result, self.level, size := len(self.truth))
        if size == 1:
            low, high = test.end(0, -1), self._upper_end(test, 0)
            return Region(high - low, 0.0, np.array([[low], [high]]), self.level, test.space.names)
        effort *= test.likelihood.batch if len(test.likelihood.data.pairs.gaps) <= _FEW_PAIRS else 1
        covariance = predicted if np.isfinite(predicted).all() else test.rough_covariance()
        sample = sample_region(test, covariance, [effort * size * n for n in _ROUNDS], random)
        inside = np.vstack([test.estimate, sample.points])
        if math.isinf(sample.area_error) or self._is_unbounded(test, inside):
            return replace(sample, area=math.inf, area_error=math.nan)
        return sample

    def _is_unbounded(self, test: LikelihoodRatio, inside: Floats) -> bool:
        """Whether some unknown can grow for ever, from these points, and stay in the region."""
        theta = test.space.theta_of(inside)
        is_well_known = np.sqrt(np.diag(test.fit.covariance)) < _WELL_KNOWN * test.estimate
        return any(
            math.isinf(self._upper_end(test, i, theta[inside[:, i].argmax()]))
            for i in np.flatnonzero(np.isinf(self._upper_limits(test)) & ~is_well_known).tolist()
        )

    def _upper_end(self, test: LikelihoodRatio, index: int, *guesses: Floats) -> float:
        end = test.end(index, 1, *guesses)
        is_found = end < (1 - AT_BOUND) * math.exp(test.space.high[index])
        return end if is_found else float(self._upper_limits(test)[index])

    @cached_property
    def _from_truth(self) -> FitSpec:
        is_fixed = isinstance(self.parameters.start, FixedSize)
        noise = self.parameters.noise.parameters if self.parameters.noise else {}
        known = {**self.spec.known, **{name: x for name, x in noise.items() if x}}
        if noise.get(ENVIRONMENT.name):
            known[SYNCHRONY.name] = noise[SYNCHRONY.name]
        else:
            known.pop(SYNCHRONY.name, None)
        kinds = tuple(name for name in (ENVIRONMENT.name, HETEROGENEITY.name) if noise.get(name))
        own: dict[str, Any] = {"start": self.truth, "known": known, "noise": kinds or ("none",)}
        return replace(self.spec, first_exact=is_fixed or None, **own)

    def _upper_limits(self, test: LikelihoodRatio) -> Floats:
        """Each unknown's upper bound, if the user or its range sets one, and otherwise infinity."""
        high = np.exp(test.space.high)
        given = [self.spec.bounds.get(name, (0, math.inf))[1] for name in self.truth]
        return np.where(np.isfinite(given) | (high <= 1), high, math.inf)
