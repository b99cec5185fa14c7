"""What commands print: tables for people, one JSON object for programs, remarks on stderr."""

import json
import logging
import math
import os
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Annotated, Any, TypeVar

import typer

from engine import progress
from pipeline.cli.help import switch

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

# Work is silent for the first of these seconds. A terminal is then kept up to date at the second
# interval, and a log gets a line at the third.
_SILENT_SECONDS, _TERMINAL_SECONDS, _LOG_SECONDS = 3.0, 0.5, 10.0

OUTPUT = "Output"
Json = Annotated[bool, switch("--json", OUTPUT, "Print one JSON object instead of a table.")]
Rows = list[tuple[str, str]]
Value = TypeVar("Value")


class StandardError(logging.Handler):
    """Looks the stream up each time, so that a progress bar can make room."""

    def emit(self, record: logging.LogRecord) -> None:
        """Write one line."""
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        sys.stderr.write(f"{prefix}{record.getMessage()}\n")


def print_json(data: Mapping[str, object]) -> None:
    """Strict JSON: arrays become lists, and what is not finite becomes null."""
    typer.echo(json.dumps(_plain(data), allow_nan=False))


def print_rows(rows: Iterable[tuple[str, object]], least_width: int = 0) -> None:
    """Labels and values, aligned."""
    listed = list(rows)
    width = max([least_width, *(len(label) for label, _ in listed)])
    for label, value in listed:
        typer.echo(f"{label:<{width}}  {value}")


def aligned(labels: Iterable[str], columns: Iterable[list[str]]) -> Rows:
    """A table as rows. The first label and the first of each column make its heading."""
    padded = [[text.ljust(max(map(len, column))) for text in column] for column in columns]
    lines = ("  ".join(cells).rstrip() for cells in zip(*padded, strict=True))
    return list(zip(labels, lines, strict=True))


def interruptibly(work: Callable[[], Value], doing: str | None = None) -> Value:
    """Do the work in a thread: compiled code in the main one would not see Ctrl-C.

    If it takes long, show what it is `doing`, and how far it has come.
    """
    try:
        with _Progress(doing) as shown:
            future = ThreadPoolExecutor(1).submit(work)
            shown.follow(future)
            return future.result()
    except KeyboardInterrupt:
        typer.echo("Interrupted.", err=True)
        os._exit(INTERRUPTED)


class _Progress(logging.Filter):
    """Keeps the engine's latest word on its progress from the handlers, and shows it in time."""

    def __init__(self, doing: str | None) -> None:
        super().__init__()
        self._doing, self._latest = doing, ""

    def __enter__(self) -> "_Progress":
        progress.logger.setLevel(logging.DEBUG)
        progress.logger.addFilter(self)
        return self

    def __exit__(self, *_: object) -> None:
        progress.logger.setLevel(logging.NOTSET)
        progress.logger.removeFilter(self)

    def filter(self, record: logging.LogRecord) -> bool:
        self._latest = f": {record.getMessage()}"
        return False

    def follow(self, future: Future[Any]) -> None:
        began, pause, is_terminal = time.monotonic(), _SILENT_SECONDS, sys.stderr.isatty()
        while self._doing and not wait([future], pause).done:
            line = f"{self._doing}{self._latest} ({time.monotonic() - began:.0f} s)"
            # The cursor rests at the start, so that a warning overwrites the line.
            typer.echo(f"\x1b[K{line}\r" if is_terminal else f"{line}\n", err=True, nl=False)
            pause = _TERMINAL_SECONDS if is_terminal else _LOG_SECONDS
        if is_terminal and pause != _SILENT_SECONDS:
            typer.echo("\x1b[K", err=True, nl=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
