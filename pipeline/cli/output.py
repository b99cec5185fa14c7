"""What commands print: tables for people, one JSON object for programs, remarks on stderr."""

import json
import logging
import os
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Annotated, TypeVar

import typer

from popdesign.engine import progress
from popdesign.pipeline.cli.help import switch

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

_SILENT_SECONDS = 3.0  # work that ends sooner shows no progress
_TERMINAL_SECONDS = 0.5  # between updates of a terminal
_LOG_SECONDS = 10.0  # between lines of a log, which are not overwritten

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
    text = json.dumps(data, default=lambda x: dict(x) if isinstance(x, Mapping) else x.tolist())
    typer.echo(json.dumps(json.loads(text, parse_constant=lambda _: None)))


def print_rows(rows: Iterable[tuple[str, object]], least_width: int = 0) -> None:
    """Labels and values, aligned."""
    listed = list(rows)
    width = max([least_width, *(len(label) for label, _ in listed)])
    for label, value in listed:
        typer.echo(f"{label:<{width}}  {value}")


def print_result(
    data: Mapping[str, object], rows: Iterable[tuple[str, object]], as_json: bool
) -> None:
    """Print the data for a program, or else the rows."""
    print_json(data) if as_json else print_rows(rows)


def aligned(labels: Iterable[str], columns: Iterable[list[str]]) -> Rows:
    """A table as rows. The first label and the first of each column make its heading."""
    padded = [[text.ljust(max(map(len, column))) for text in column] for column in columns]
    lines = ("  ".join(cells).rstrip() for cells in zip(*padded, strict=True))
    return list(zip(labels, lines, strict=True))


def interruptibly(work: Callable[[], Value], doing: str | None = None) -> Value:
    """Do the work in a thread: compiled code in the main one would not see Ctrl-C.

    If it takes long, show what it is `doing`, and how far it has come.
    """
    latest = ""

    def hold_back(record: logging.LogRecord) -> bool:
        nonlocal latest
        latest = f": {record.getMessage()}"
        return False

    progress.logger.setLevel(logging.DEBUG)
    progress.logger.addFilter(hold_back)
    began, pause, is_terminal = time.monotonic(), _SILENT_SECONDS, sys.stderr.isatty()
    try:
        future = ThreadPoolExecutor(1).submit(work)
        while doing and not wait([future], pause).done:
            line = f"{doing}{latest} ({time.monotonic() - began:.0f} s)"
            # The cursor rests at the start, so that a warning overwrites the line.
            typer.echo(f"\x1b[K{line}\r" if is_terminal else f"{line}\n", err=True, nl=False)
            pause = _TERMINAL_SECONDS if is_terminal else _LOG_SECONDS
        if is_terminal and pause != _SILENT_SECONDS:
            typer.echo("\x1b[K", err=True, nl=False)
        return future.result()
    except KeyboardInterrupt:
        typer.echo("Interrupted.", err=True)
        os._exit(INTERRUPTED)
    finally:
        progress.logger.setLevel(logging.NOTSET)
        progress.logger.removeFilter(hold_back)
