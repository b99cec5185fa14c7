"""Population models, by name."""

from popdesign.engine.models.base import Model
from popdesign.engine.models.logistic import SIS, Linear, PureBirth
from popdesign.engine.models.populations import (
    Hassell,
    MaynardSmith,
    Migration,
    Moran,
    PureDeath,
    Ricker,
    Verhulst,
)
from popdesign.engine.models.queues import MM1, Loss, MMInf, Poisson

_LOGISTIC = (PureBirth, Linear, SIS)
_POPULATIONS = (Ricker, Hassell, MaynardSmith, Verhulst, PureDeath, Migration, Moran)
_QUEUES = (Poisson, MM1, MMInf, Loss)
_ALL = (*_LOGISTIC, *_POPULATIONS, *_QUEUES)
MODELS: dict[str, type[Model]] = {model.name: model for model in _ALL} | {"logistic": SIS}

__all__ = ["MODELS", "Model", "PureBirth"]
