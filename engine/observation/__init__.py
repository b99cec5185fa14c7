"""How counts arise from a population. Information, fits, simulation and plans all use this."""

from engine.observation.base import CountDistribution, ObservationModel, SizeDistribution
from engine.observation.binomial import Binomial
from engine.observation.sizes import FixedSize

__all__ = ["Binomial", "CountDistribution", "FixedSize", "ObservationModel", "SizeDistribution"]
