"""An initial size that is known exactly."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from engine.arrays import Floats, Integers
from engine.observation.base import SizeDistribution


@dataclass(frozen=True)
class FixedSize(SizeDistribution):
    """The population starts at x0."""

    x0: Any

    @property
    def moments(self) -> tuple[Any, Any]:
        return self.x0, 0.0

    def pmf(self, sizes: Integers) -> Floats:
        return np.where(sizes == self.x0, 1.0, 0.0)

    def sample(self, paths: int, random: np.random.Generator) -> Integers:
        return np.full(paths, self.x0)
