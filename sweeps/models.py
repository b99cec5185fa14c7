"""Models by name, or from a user's Python file that defines `birth` and `death`."""

import functools
import itertools
import math
from pathlib import Path
from typing import NamedTuple

from engine import InputError, Model, custom_model
from engine.errors import spelling
from engine.models import MODELS
from engine.models.base import CEILING
from sweeps.document import read_text
from sweeps.helpers import Helpers

# Stores hold a model's rates at the points that these make, so they must never change.
_SIZES = (0, 1, 2, 3, 5, 10, 20, 50, 100, 300, 1000, 10_000, 100_000)
_SCALES, _CEILING, _GOLDEN = (0.03, 0.3, 3, 30, 300), 1009, 0.6180339887
# Machines round differently, and a model may compute in single precision.
_RTOL, _ATOL = 1e-6, 1e-12

# None stands for a rate that is not finite, or that the model refuses to give.
ProbedRates = tuple[float | None, ...]


class ModelFile(NamedTuple):
    """All that is needed to run a user's model elsewhere, and to know it again."""

    name: str
    source: str
    helpers: tuple[tuple[str, str], ...]  # the path and the text of each file that it imports
    rates: ProbedRates | None
    folder: Path


def is_model_file(name: object) -> bool:
    """Whether this names a file and not a built-in model."""
    return str(name).lower().endswith(".py")


def model_name(word: object) -> str:
    """A built-in model's own name, or a file's as it is."""
    return str(word) if is_model_file(word) else MODELS[spelling(word, MODELS, "model")].name


def read_model(name: str, folder: Path) -> tuple[type[Model], ModelFile]:
    """Run the model file of this name, with the helpers that lie beside it."""
    path = folder / name
    source, beside = read_text(path), path.absolute().parent
    helpers = Helpers(beside, lambda f: read_text(beside / f) if (beside / f).is_file() else None)
    model = _run(name, source, helpers)
    return model, ModelFile(name, source, tuple(helpers.used.items()), _probed(model), beside)


@functools.cache
def model_from(file: ModelFile) -> type[Model]:
    """Run a model file from its text. Refuses it if its rates are not as when it was read."""
    model = _run(file.name, file.source, Helpers(file.folder, dict(file.helpers).get))
    if file.rates and not are_same_rates(file.rates, _probed(model)):
        raise InputError(
            f"{file.name} gives other rates than when the sweep was read. They must not be random, "
            "and what it reads or imports must be the same everywhere. If that has been edited, "
            "restart Python and any workers of your own."
        )
    return model


def are_same_rates(first: ProbedRates, second: ProbedRates) -> bool:
    """Whether two models' rates differ only by rounding."""
    return len(first) == len(second) and all(
        a is b if a is None or b is None else math.isclose(a, b, rel_tol=_RTOL, abs_tol=_ATOL)
        for a, b in zip(first, second, strict=True)
    )


def _run(name: str, source: str, helpers: Helpers) -> type[Model]:
    try:
        namespace = helpers.run(Path(name).name, source)
    except ImportError as error:
        raise _import_error(name, error) from None
    except Exception as error:
        raise InputError(f"{name} cannot be run: {type(error).__name__}: {error}") from None
    if missing := [role for role in ("birth", "death") if role not in namespace]:
        raise InputError(
            f"{name} has no function {missing[0]}. Define it like {missing[0]}(z, rate)."
        )
    return custom_model(namespace["birth"], namespace["death"], name)


def _probed(model: type[Model]) -> ProbedRates:
    """The rates at sizes and parameters of many scales. No grid enters, since a grid can grow."""
    rates: list[float | None] = []
    for first, stride in itertools.product(range(len(_SCALES)), (0, 1)):
        values = {
            q.name: _SCALES[(first + stride * i) % len(_SCALES)] * (1 + (i + 1) * _GOLDEN % 1)
            for i, q in enumerate(model.quantities)
        }
        probe = model(**values | {name: _CEILING for name in values if name == CEILING.name})
        for size in _SIZES:
            try:
                rates += [float(r) if math.isfinite(r) else None for r in probe.rates_at(size)]
            except InputError as error:
                if isinstance(error.__cause__, ImportError):
                    raise _import_error(model.name, error.__cause__) from None
                rates += [None, None]
    return tuple(rates)


def _import_error(name: str, error: ImportError) -> InputError:
    return InputError(
        f"{name} cannot be run: {type(error).__name__}: {error}. Install what it imports; or put "
        "that beside it, as a .py file or a package, and import it outside any function."
    )
