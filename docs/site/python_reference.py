"""Additions to autodoc: the classes of results, and a check that no public name is left out."""

import dataclasses
import inspect
import re
import typing
from collections.abc import Iterator

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

import popdesign

logger = logging.getLogger(__name__)

_EXAMPLES = ".. rubric:: Examples"
_PUBLIC = {name: getattr(popdesign, name) for name in popdesign.__all__}


def _own_classes(annotation: object) -> Iterator[type]:
    """The classes of popdesign in an annotation, such as Gain in dict[str, Gain]."""
    if inspect.isclass(annotation) and annotation.__module__.startswith("popdesign."):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _own_classes(argument)


def _results(thing: object) -> list[type]:
    """The classes of popdesign that a function returns, or that the methods of a class return."""
    if inspect.isclass(thing):
        methods = [m for name, m in vars(thing).items() if not name.startswith("_")]
        return [result for m in methods if inspect.isfunction(m) for result in _results(m)]
    annotation = inspect.get_annotations(thing).get("return")
    if isinstance(annotation, str):  # a forward reference
        annotation = thing.__globals__.get(annotation, _PUBLIC.get(annotation))
    return list(_own_classes(annotation))


def _fields(cls: type) -> list[str]:
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls) if not field.name.startswith("_")]
    return list(getattr(cls, "_fields", ()))


class ResultsOf(SphinxDirective):
    """Documents the classes that a public name returns, unless they are public themselves."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        """Find them by their annotations, so that no page depends on the path of a module."""
        results = dict.fromkeys(_results(_PUBLIC[self.arguments[0]]))
        paths = [f"{c.__module__}.{c.__name__}" for c in results if c not in _PUBLIC.values()]
        if not paths:
            raise self.error(f"{self.arguments[0]} returns no class that is not public.")
        return self.parse_text_to_nodes("".join(f".. autoclass:: {p}()\n\n" for p in paths))


def _complete_docstring(
    _app: Sphinx, what: str, _name: str, thing: object, _options: object, lines: list[str]
) -> None:
    """List the fields that a class's docstring omits, and link a function to its result."""
    added = []
    if what == "class":
        described = re.findall(r":(?:ivar|param) (\w+):", "\n".join(lines))
        added = [f":ivar {name}:" for name in _fields(thing) if name not in described]
    elif inspect.isfunction(thing):
        names = [result.__name__ for result in _results(thing) if _fields(result)]
        added = [f"See :class:`~.{name}` for the fields of the result." for name in names]
    end = lines.index(_EXAMPLES) if _EXAMPLES in lines else len(lines)
    lines[end:end] = ["", *added, ""]


def _shorten_signature(
    _app: Sphinx, what: str, _name: str, thing: object, *_details: object
) -> tuple[str, None] | None:
    """Show a model's own parameters, and hide the private fields of other classes."""
    if what != "class":
        return None
    if quantities := getattr(thing, "quantities", ()):
        return f"({', '.join(quantity.name for quantity in quantities)})", None
    return (f"({', '.join(fields)})", None) if (fields := _fields(thing)) else None


def _skip_tuple_field(
    _app: Sphinx, _what: str, _name: str, member: object, *_details: object
) -> bool | None:
    """A field of a named tuple has a docstring that gives only its position."""
    return True if str(inspect.getdoc(member)).startswith("Alias for field number") else None


def _check_complete(_app: Sphinx, env: BuildEnvironment) -> None:
    for name in _PUBLIC:
        if f"popdesign.{name}" not in env.domains["py"].objects:
            logger.warning("popdesign.%s is on no page of docs/reference", name)


def setup(app: Sphinx) -> None:
    """Register the directive and the hooks. Docstrings are completed after napoleon has run."""
    app.add_directive("results-of", ResultsOf)
    app.connect("autodoc-process-docstring", _complete_docstring, priority=600)
    app.connect("autodoc-process-signature", _shorten_signature)
    app.connect("autodoc-skip-member", _skip_tuple_field)
    app.connect("env-check-consistency", _check_complete)
