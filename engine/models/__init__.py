"""Population models, by name."""

from engine.models.base import Model
from engine.models.pure_birth import PureBirth

MODELS: dict[str, type[Model]] = {model.name: model for model in (PureBirth,)}

__all__ = ["MODELS", "Model", "PureBirth"]
