"""Models by name, or from a user's Python file that defines `birth` and `death`."""

import builtins
import functools
import itertools
import math
import re
import secrets
import sys
import threading
from collections.abc import Callable
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from popdesign.engine.errors import InputError, spelling
from popdesign.engine.models import MODELS
from popdesign.engine.models.base import CEILING, Model
from popdesign.engine.models.custom import custom_model
from popdesign.sweeps.document import read_text

# Stores hold a model's rates at the points that these make, so they must never change.
_SIZES = (0, 1, 2, 3, 5, 10, 20, 50, 100, 300, 1000, 10_000, 100_000)
_SCALES = (0.03, 0.3, 3, 30, 300)
_CEILING = 1009
_GOLDEN = 0.6180339887
_RTOL = 1e-6  # machines round differently, and a model may compute in single precision
_ATOL = 1e-12  # for a rate that cancels to 0
# Releases before 0.4.0 installed these packages.
_OLD_PACKAGES = ("engine", "sweeps", "pipeline")

# None stands for a rate that is not finite, or that the model refuses to give.
ProbedRates = tuple[float | None, ...]
_IMPORTING = threading.Lock()


class ModelFile(NamedTuple):
    """All that is needed to run a user's model elsewhere, and to know it again."""

    name: str
    source: str
    helpers: tuple[tuple[str, str], ...]  # the path and the text of each file that it imports
    rates: ProbedRates | None
    folder: Path


class Helpers(Loader):
    """Imports helpers from their text, as modules of a package that lasts for one `run`.

    So no other code sees them, an edit is never missed, and they are pickled by value.

    Attributes:
        used: The text of each helper that was imported, by its path from the model's folder.
    """

    def __init__(self, folder: Path, text_of: Callable[[str], str | None]) -> None:
        self.used: dict[str, str] = {}
        self._folder, self._text_of = folder, text_of
        self._package = f"_helpers_{secrets.token_hex(8)}"
        self._builtins = vars(builtins) | {"__import__": self._import}

    def run(self, file: str, source: str) -> dict[str, Any]:
        """Run a model file, as importing it would, and return what it defines."""
        package, namespace = ModuleType(self._package), {"__name__": "rates"}
        package.__path__ = []
        with _IMPORTING:
            sys.modules[self._package] = package
            sys.meta_path.append(self)
            try:
                self._execute(file, source, namespace)
            finally:
                sys.meta_path.remove(self)
                for name in [name for name in list(sys.modules) if name.startswith(self._package)]:
                    del sys.modules[name]
        return namespace

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        """Answer Python's search for a module, if it is a helper."""
        package, _dot, within = name.partition(".")
        if package != self._package or not (file := self._find(within)):
            return None
        return ModuleSpec(name, self, origin=file, is_package=file.endswith("/__init__.py"))

    def exec_module(self, module: ModuleType) -> None:
        """Run a helper that `find_spec` has found."""
        assert module.__spec__
        file = str(module.__spec__.origin)
        module.__loader__ = module.__spec__.loader = None  # or pickling would take this along
        self._execute(file, self.used[file], vars(module))

    def _execute(self, file: str, source: str, namespace: dict[str, Any]) -> None:
        namespace |= {"__builtins__": self._builtins, "__file__": str(self._folder / file)}
        exec(compile(source, file, "exec"), namespace)

    def _find(self, module: str) -> str | None:
        stem = module.replace(".", "/")
        for file in (f"{stem}/__init__.py", f"{stem}.py"):
            if (text := self._text_of(file)) is not None:
                self.used[file] = text
                return file
        return None

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        if not level and self._package in sys.modules and self._find(name.partition(".")[0]):
            globals, level = {"__package__": self._package}, 1
        return builtins.__import__(name, globals, locals, fromlist, level)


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


def has_old_imports(text: str) -> bool:
    """Whether a model's file or helper imports a package that is now a part of popdesign."""
    names = "|".join(_OLD_PACKAGES)
    return bool(re.search(rf"\b(from|import( +[\w. ]+,)*) +({names})\b", text))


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
    if (package := str(error.name).partition(".")[0]) in _OLD_PACKAGES:
        return InputError(
            f"{name}, or a file that it imports, imports {package}, which is now a part of "
            "popdesign. Import from there, as in 'from popdesign import Quantity'. The model's "
            "stores will resume as before."
        )
    return InputError(
        f"{name} cannot be run: {type(error).__name__}: {error}. Install what it imports; or put "
        "that beside it, as a .py file or a package, and import it outside any function."
    )
