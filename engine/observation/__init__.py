"""How counts arise from a population. Information, fits, simulation and plans all use this.

A new distribution of the counts is a subclass of `CountDistribution` in a file of its own, which
`Spec.counts` returns. Outside this folder, only the information's methods for pure birth assume
that counts are binomial.
"""

from engine.observation.base import CountDistribution, InitialSize, ObservationModel
from engine.observation.binomial import Binomial
from engine.observation.sizes import FixedSize, SizeDistribution

__all__ = [
    "Binomial",
    "CountDistribution",
    "FixedSize",
    "InitialSize",
    "ObservationModel",
    "SizeDistribution",
]
