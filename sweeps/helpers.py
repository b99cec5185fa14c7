"""Running a model file that imports the Python files beside it."""

import builtins
import secrets
import sys
import threading
from collections.abc import Callable
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

_IMPORTING = threading.Lock()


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
