"""YAML files as people save them, read into entries that know where they stand.

Every scalar stays text until its meaning is known. YAML's own guesses would take 1e-6 for a
word, 010 for eight and 1:30 for ninety.
"""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml
from yaml._yaml import CParser
from yaml.composer import Composer
from yaml.resolver import Resolver

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, spelling

# These are far above any sweep file that a person writes.
MOST_BYTES = 1_000_000
_MOST_ENTRIES = 200_000
_LONGEST_KEY = 1000
# Tables hold too few words to tell code pages apart, and a wrong one can spoil only a name.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_be", "utf_16_le", "utf_32", "cp1252", "latin_1"]
_PLAIN_TAG = re.compile(r"tag:yaml\.org,2002:[a-z]{1,20}")
DECIMAL_POINT = "Write decimals with a point (0.5), and put a space after each comma in a list."


@dataclass(frozen=True)
class Entry:
    """Text, nothing, a list of entries or a mapping to entries, with its place in a file.

    What comes from Python has no line, and the numbers of an axis are then an array.
    """

    value: "str | list[Entry] | dict[str, Entry] | Floats | None"
    file: str
    line: int
    key: str
    follows_bare_comma: bool = False  # and digits, as the 5 does in [0,5]

    @property
    def place(self) -> str:
        """File, line and key."""
        return ", ".join(filter(None, [self.file, f"line {self.line}" * bool(self.line), self.key]))

    def within(self, key: str) -> "Entry":
        """The place of one of this mapping's values."""
        return replace(self, key=f"{self.key}.{key}" if self.key else key)

    def holding(self, value: Any) -> "Entry":
        """Another value at the same place."""
        return replace(self, value=value)

    def error(self, message: str) -> InputError:
        """An error that points here."""
        return InputError(f"{self.place}: {message}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Make the errors of a block point here."""
        try:
            yield
        except InputError as error:
            raise self.error(str(error)) from None

    def mapping(self, known: Iterable[str] | None = None) -> "dict[str, Entry]":
        """The entries by key; if `known` is given, by those names and no others."""
        if not isinstance(self.value, dict):
            found = "nothing" if self.value is None else repr(self.plain())[:60]
            form = "lines of the form 'key: value'" if self.line else "a dictionary"
            raise self.error(f"expected {form}, but found {found}.")
        if known is None:
            return self.value
        names, entries = list(known), dict[str, Entry]()
        for key, entry in self.value.items():
            if key.isdigit():
                raise entry.error(f"unknown key {key!r}. {DECIMAL_POINT}")
            with entry.blamed():
                name = spelling(key, names, "key")
            if name in entries:
                raise _repeated(name, entries[name], entry)
            entries[name] = entry
        return entries

    def plain(self) -> Any:
        """The value, without its place in the file."""
        if isinstance(self.value, dict):
            return {key: entry.plain() for key, entry in self.value.items()}
        return [e.plain() for e in self.value] if isinstance(self.value, list) else self.value


def read_text(path: Path) -> str:
    """The text of a file that a person writes."""
    return decode(read_bytes(path, MOST_BYTES, "Use ranges"), path)


def read_bytes(path: Path, most: int, fix: str) -> bytes:
    """A user's file, if it is not too large."""
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > most:
        raise InputError(f"{path}: is over the limit of {most:,} bytes. {fix}.")
    return data


def decode(data: bytes, path: Path) -> str:
    """A file's text, with plain line ends."""
    from charset_normalizer import from_bytes

    matches = from_bytes(
        data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    # The library ranks by likeness to prose, by which valid UTF-8, or lines of numbers, can lose.
    ranked = sorted(matches, key=lambda m: ("\n" not in str(m), m.encoding != "utf_8"))
    text = next((text for text in map(str, ranked) if "\0" not in text), None)
    if text is None:
        raise InputError(f"{path}: is not a text file. Save it as plain text in UTF-8.")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def parse(text: str, file: str) -> Entry:
    """The one document in `text`."""
    lines = re.sub("[\u00a0\u202f]", " ", text).split("\n")
    try:
        loader = _Loader("\n".join(line.rstrip(" \t") for line in lines), file)
        if (root := loader.get_single_node()) is None:
            raise InputError(f"{file}: is empty. Write lines of the form 'key: value'.")
        return loader.entry(root, "", 1)
    except yaml.MarkedYAMLError as error:
        line = (mark.line if (mark := error.problem_mark or error.context_mark) else 0) + 1
        since = f" ({error.context} from line {m.line + 1})" if (m := error.context_mark) else ""
        raise InputError(
            f"{file}, line {line}: not valid YAML: {error.problem}{since}. "
            "Check brackets and colons, and indent with spaces, not tabs."
        ) from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError(f"{file}: is not a text file. Save it as plain text in UTF-8.") from None
    except RecursionError:
        raise InputError(f"{file}: is nested too deeply, or refers to itself.") from None


class _Loader(Composer, CParser, Resolver):
    """libyaml's quick parser, under the composer in Python, which deep nesting cannot crash."""

    def __init__(self, text: str, file: str) -> None:
        CParser.__init__(self, text)
        Composer.__init__(self)
        Resolver.__init__(self)
        self.file, self._nodes, self._entries = file, itertools.count(), itertools.count()

    def compose_node(self, parent: yaml.Node | None, index: Any) -> Any:
        self._count(self._nodes)
        return super().compose_node(parent, index)

    def _count(self, counter: Iterator[int]) -> None:
        if next(counter) > _MOST_ENTRIES:
            raise InputError(f"{self.file}: has more than {_MOST_ENTRIES:,} entries. Use ranges.")

    def entry(
        self, node: yaml.Node, key: str, line: int, follows_bare_comma: bool = False
    ) -> Entry:
        self._count(self._entries)  # an alias counts each time that it is used
        if not _PLAIN_TAG.fullmatch(node.tag):
            here = Entry(None, self.file, line, key)
            raise here.error(f"the tag {node.tag!r} means nothing here. Remove it.")
        if isinstance(node, yaml.MappingNode):
            return Entry(self.mapping(node, key), self.file, line, key)
        if isinstance(node, yaml.SequenceNode):
            pairs = zip(node.value, _bare_commas(node.value), strict=True)
            items = [self.entry(item, key, item.start_mark.line + 1, g) for item, g in pairs]
            return Entry(items, self.file, line, key)
        text = None if node.tag.endswith("null") else node.value
        return Entry(text, self.file, line, key, follows_bare_comma)

    def mapping(self, node: yaml.MappingNode, path: str) -> dict[str, Entry]:
        entries: dict[str, Entry] = {}
        for key_node, value in node.value:
            line = key_node.start_mark.line + 1
            key = self.entry(key_node, path, line).value or "null"
            if not isinstance(key, str) or len(path) + len(key) > _LONGEST_KEY:
                raise InputError(f"{self.file}, line {line}: a key must be a short name.")
            key = unicodedata.normalize("NFKC", key)
            entry = self.entry(value, f"{path}.{key}" if path else key, line)
            if key in entries:
                raise _repeated(key, entries[key], entry)
            entries[key] = entry
        return entries


def _bare_commas(items: list[yaml.Node]) -> list[bool]:
    """Which items end a pair such as 0,5. A longer run, as in 1,2,3, cannot be one number."""
    joined = [False]
    for left, right in itertools.pairwise(items):
        is_close = right.start_mark.index == left.end_mark.index + 1
        are_scalars = isinstance(left.value, str) and isinstance(right.value, str)
        joined.append(is_close and are_scalars and left.value.isdigit() and right.value.isdigit())
    joined.append(False)
    return [joined[i] and not joined[i - 1] and not joined[i + 1] for i in range(len(items))]


def _repeated(name: str, first: Entry, second: Entry) -> InputError:
    where = f" on line {first.line}" if first.line else ""
    return second.error(f"{name!r} is already given{where}. Keep one of the two.")
