"""Our packages have common names, which a user's own files may have too."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType


def import_own(name: str) -> ModuleType:
    """The package that was installed with popdesign. Another of that name is refused unread."""
    ours = Path(__file__).parents[1] / name / "__init__.py"
    if name in sys.modules:
        found = getattr(sys.modules[name], "__file__", None)
    else:
        found = getattr(importlib.util.find_spec(name), "origin", None)
    if found and Path(found).resolve() != ours.resolve():
        other = Path(found).parent if Path(found).stem == "__init__" else Path(found)
        raise ImportError(
            f"{other} hides popdesign's own package {name!r}, because Python finds it first. "
            f"Rename it, for example to my_{other.name}, and start Python again.",
            name=name,
        )
    return importlib.import_module(name)
