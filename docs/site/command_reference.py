"""The directive `command-reference`, which shows the --help of every command."""

import inspect
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import typer
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from popdesign.pipeline import cli


class _NodeFormatter:
    """Takes the place of click's HelpFormatter, so that the page has the topics of --help."""

    def __init__(self, parent: nodes.Element) -> None:
        self._parent = parent

    @contextmanager
    def section(self, name: str) -> Iterator[None]:
        self._parent += nodes.rubric(text=name)
        yield

    def write_dl(self, rows: Iterable[tuple[str, str]]) -> None:
        items = [
            nodes.definition_list_item(
                "",
                nodes.term("", "", nodes.literal(text=flags)),
                nodes.definition("", nodes.paragraph(text=meaning)),
            )
            for flags, meaning in rows
        ]
        self._parent += nodes.definition_list("", *items, classes=["options"])

    def write(self, lines: str) -> None:
        lines = textwrap.dedent(lines).strip()
        self._parent += nodes.literal_block(lines, lines, language="sh")


class CommandReference(SphinxDirective):
    """A section for each command, with its usage, description, options and examples."""

    def run(self) -> list[nodes.Node]:
        """Read the commands from the typer app."""
        sections: list[nodes.Node] = []
        for name, command in typer.main.get_command(cli.app).commands.items():
            title = f"popdesign {name}"
            section = nodes.section("", nodes.title(text=title), names=[title])
            section["support_smartquotes"] = False  # or a flag would begin with a dash
            self.state.document.note_implicit_target(section)
            context = command.context_class(command, info_name=title)
            usage = " ".join([title, *command.collect_usage_pieces(context)])
            section += nodes.literal_block(usage, usage, language="text")
            for paragraph in inspect.cleandoc(command.help).split("\n\n"):
                section += nodes.paragraph(text=paragraph)
            formatter = _NodeFormatter(section)
            command.format_options(context, formatter)
            command.format_epilog(context, formatter)
            sections.append(section)
        return sections


def setup(app: Sphinx) -> None:
    """Register the directive."""
    app.add_directive("command-reference", CommandReference)
