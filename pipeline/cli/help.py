"""A command's --help: its options under their topics, and then its examples."""

from typing import Any

from typer import Option
from typer.core import TyperCommand

from popdesign.engine.options import Topic

_EXAMPLES = "Examples:\n"
_FIRST_TOPICS = ["Arguments", *Topic]


def described(topic: str, text: str, metavar: str | None = None, *names: str) -> Any:
    """Declare a flag, with its help and the topic under which that is shown."""
    return Option(*names, help=text, metavar=metavar, rich_help_panel=topic)


def switch(name: str, topic: str, text: str) -> Any:
    """Declare a flag that takes no value. Naming it keeps typer from adding a --no- form."""
    return described(topic, text, None, name)


class GroupedCommand(TyperCommand):
    """An option's topic is its `rich_help_panel`. The examples end the command's docstring."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.help, _, self.epilog = (self.help or "").partition(_EXAMPLES)
        self.short_help = self.help.partition("\n")[0]  # or the list of commands cuts it short

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """The engine's topics come first, and options without a topic come last."""
        topics: dict[str | None, list[tuple[str, str]]] = {topic: [] for topic in _FIRST_TOPICS}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                is_argument = parameter.param_type_name == "argument"
                topic = "Arguments" if is_argument else getattr(parameter, "rich_help_panel", None)
                topics.setdefault(topic, []).append(record)
        used = [topic for topic, records in topics.items() if records]
        others = "Other options" if set(used) - {"Arguments", None} else "Options"
        for topic in sorted(used, key=lambda topic: topic is None):
            with formatter.section(topic or others):
                formatter.write_dl(topics[topic])

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        """Lines are not wrapped, so that they can be copied."""
        if self.epilog:
            with formatter.section("Examples"):
                formatter.write("".join(f"{line[2:]}\n" for line in self.epilog.splitlines()))
