"""Practical limits on a schedule, and the times that they leave open."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from engine.arrays import Floats
from engine.design.candidates import CandidateTimes
from engine.errors import InputError

# A limit of policy, on the memory that the list of times takes.
_MOST_STEPS = 1_000_000
# Beside fixed visits, free time is searched on a grid that is finer near 0. Its step is far
# below the precision to which the times matter.
_FINE = np.union1d(np.linspace(0, 1, 20_001), np.geomspace(1e-7, 1e-2, 2000))
# Times closer than this fraction of the study differ by rounding alone.
_SAME = 1e-11


@dataclass(frozen=True)
class Constraints:
    """The options of `optimal_design` that rule out some times."""

    first_step: ClassVar[float] = 1.0

    step: float | None = None
    allowed: tuple[float, ...] | None = None
    fixed: tuple[float, ...] = ()
    repeats: bool = True

    @property
    def is_discrete(self) -> bool:
        """Whether free visits are chosen from a list."""
        return self.step is not None or self.allowed is not None

    def candidates(self, n: int, t_max: float, gap: float) -> CandidateTimes | None:
        """The times left open, or None if all are. Refuses what no schedule can meet."""
        if not self.is_discrete and not self.fixed:
            return None
        fixed, rounding = np.array(self.fixed), _SAME * t_max
        self._check_fixed(n, t_max + rounding)
        apart = gap - rounding if gap > 3 * rounding else 0.0 if self.repeats else rounding
        times = self._open_times(n, t_max, gap)
        times = times[(times >= gap - rounding) & (times <= t_max + rounding)].clip(max=t_max)
        for time in fixed:
            times = np.where(np.abs(times - time) < rounding, time, times)
            times = times[np.abs(times - time) >= apart]
        return CandidateTimes(np.unique(times), fixed.clip(max=t_max), n - len(fixed), apart, t_max)

    def _check_fixed(self, n: int, end: float) -> None:
        if len(self.fixed) > n:
            raise InputError(
                f"{len(self.fixed)} visits are fixed, but n is {n}, and it counts them too. Use an "
                f"n of {len(self.fixed)} or more."
            )
        if self.fixed and self.fixed[-1] > end:
            raise InputError(
                f"a visit is fixed at time {self.fixed[-1]:g}, after t_max = {end:g}. Raise t_max."
            )
        if not self.repeats and len(set(self.fixed)) < len(self.fixed):
            twice = max(self.fixed, key=self.fixed.count)
            raise InputError(f"time {twice:g} is fixed twice, but repeats are ruled out. Drop one.")

    def _open_times(self, n: int, t_max: float, gap: float) -> Floats:
        if self.allowed is not None:
            times = np.array(self.allowed)
            steps = times / self.step if self.step else np.zeros_like(times)
            return np.extract(np.abs(steps - steps.round()) < 1e-6, times)
        if self.step is None:
            packed = np.add.outer([0, *self.fixed, t_max], gap * np.arange(-n, n + 1))
            return np.append(t_max * _FINE, packed)
        if (count := t_max / self.step) > _MOST_STEPS:
            raise InputError(
                f"step is {self.step:g}, which makes over {_MOST_STEPS:,} possible times up to "
                f"t_max = {t_max:g}. Use a larger step, or none."
            )
        # Dividing gives the decimals that a person means: 3 / 10 is 0.3, and 3 × 0.1 is not.
        steps = np.arange(self.first_step, math.floor(count + 1e-9) + 1)
        return steps / (1 / self.step) if (1 / self.step).is_integer() else steps * self.step


class ConstraintsFromZero(Constraints):
    """Time 0 is among the steps too, as it should be if the size then is not known."""

    first_step = 0.0
