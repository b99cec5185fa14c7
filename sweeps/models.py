"""Models by name, or from a user's Python file that defines `birth` and `death`."""

import functools
from typing import Any

from engine import InputError, Model, custom_model
from engine.errors import spelling
from engine.models import MODELS


def is_model_file(name: object) -> bool:
    """Whether this names a file and not a built-in model."""
    return str(name).lower().endswith(".py")


def model_name(word: object) -> str:
    """A built-in model's own name, or a file's as it is."""
    return str(word) if is_model_file(word) else MODELS[spelling(word, MODELS, "model")].name


@functools.cache
def model_class(name: str, source: str | None) -> type[Model]:
    """The model of this name. A file's source is run, as importing it would."""
    if source is None:
        return MODELS[name]
    namespace: dict[str, Any] = {"__name__": "rates"}
    try:
        exec(compile(source, name, "exec"), namespace)
    except Exception as error:
        raise InputError(f"{name} cannot be run: {type(error).__name__}: {error}") from None
    if missing := [role for role in ("birth", "death") if role not in namespace]:
        raise InputError(
            f"{name} has no function {missing[0]}. Define it like {missing[0]}(z, rate)."
        )
    return custom_model(namespace["birth"], namespace["death"], name)
