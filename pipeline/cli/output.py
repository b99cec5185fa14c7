"""What commands print: tables for people, one JSON object for programs, remarks on stderr."""

import json
import logging
import math
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any, TypeVar

import typer

from pipeline.cli.help import switch

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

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


def interruptibly(work: Callable[[], Value]) -> Value:
    """Do the work in a thread: compiled code in the main one would not see Ctrl-C."""
    future = ThreadPoolExecutor(1).submit(work)
    try:
        return future.result()
    except KeyboardInterrupt:
        typer.echo("Interrupted.", err=True)
        os._exit(INTERRUPTED)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
