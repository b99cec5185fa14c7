"""A search that leads to sections.

Sphinx's own index knows only pages, and its excerpts need a server, which a manual on a disk lacks.
"""

import json
from collections.abc import Iterator

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

_INDEX = "sections.js"
# What a link can lead to: a section, or a function or class of the reference.
_PLACES = (nodes.section, addnodes.desc)
_UNREAD = (nodes.math, nodes.math_block, nodes.raw, nodes.comment, nodes.image)


def _heading(place: nodes.Element) -> tuple[str, str]:
    """The anchor and the title."""
    if isinstance(place, nodes.section):
        return place["ids"][0], place[0].astext()
    return "".join(place[0]["ids"][:1]), place[0]["fullname"]


def _own_text(node: nodes.Node) -> str:
    """Without that of the places within it."""
    if isinstance(node, nodes.Text):
        return node.astext()
    parts = (_own_text(part) for part in node.children if not isinstance(part, _PLACES + _UNREAD))
    return "".join(parts) + ("" if isinstance(node, nodes.Inline) else " ")


def _entries(app: Sphinx, page: str) -> Iterator[dict[str, str]]:
    for place in app.env.get_doctree(page).findall(lambda node: isinstance(node, _PLACES)):
        anchor, title = _heading(place)
        yield {
            "url": app.builder.get_target_uri(page),
            "anchor": anchor,
            "page": app.env.titles[page].astext(),
            "title": title,
            "text": " ".join(_own_text(place).split()).removeprefix(title).strip(),
        }


def _write_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        entries = [entry for page in sorted(app.env.found_docs) for entry in _entries(app, page)]
        (app.outdir / "_static" / _INDEX).write_text(f"const SECTIONS = {json.dumps(entries)};\n")


def _add_scripts(app: Sphinx, page: str, *_details: object) -> None:
    if page == "search":
        for script in (_INDEX, "search.js"):
            app.add_js_file(script, loading_method="defer")


def setup(app: Sphinx) -> None:
    """Register the hooks."""
    app.connect("html-page-context", _add_scripts)
    app.connect("build-finished", _write_index)
