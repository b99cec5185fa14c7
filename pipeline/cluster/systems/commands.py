"""Running a queue's commands, which may fail, hang, or fail after they have done their work."""

import math
import os
import re
import signal
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from enum import Enum, auto
from typing import IO, NamedTuple
from xml.etree import ElementTree

from popdesign.pipeline.errors import RunError

# This is well above Slurm's default MessageTimeout of 10 s, so that its own error comes first.
COMMAND_SECONDS = 60.0
MOST_TRIES = 3  # what goes wrong so often in a row is no longer taken for chance


class Fault(Enum):
    """Why a command failed, as far as its message tells."""

    JOB_LIMIT = auto()
    TRANSIENT = auto()
    PERMANENT = auto()
    UNKNOWN = auto()


class QueueError(RunError):
    """A queue's command has failed. The message is the queue's own."""

    def __init__(self, message: str, fault: Fault = Fault.UNKNOWN) -> None:
        super().__init__(message)
        self.fault = fault


class Output(NamedTuple):
    """The result of a command. `status` is None if it had to be stopped."""

    status: int | None
    out: str
    err: str

    @property
    def message(self) -> str:
        """What it printed last, on one line."""
        lines = (line.strip() for line in f"{self.out}\n{self.err}".splitlines())
        said = [line for line in lines if any(map(str.isalnum, line))][-6:]
        if self.status is None:
            said.append("(no answer in time)")
        return " ".join(said) or f"(exit status {self.status}, and no message)"

    def checked(self) -> str:
        """Return the standard output, or raise QueueError if the command failed."""
        if self.status != 0:
            raise QueueError(self.message)
        return self.out


class CommandRunner:
    """Runs commands, but none beyond `deadline`, which another thread may bring forward."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self._environment = environment
        self.deadline = math.inf

    def __call__(self, command: Sequence[str], stdin: str = os.devnull) -> Output:
        """Run a command. Raises QueueError only if it cannot be started."""
        try:
            # Pipes will not do, since a wrapper's children could hold them open after it has ended.
            with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
                with open(stdin, "rb") as source:
                    process = subprocess.Popen(
                        command,
                        stdin=source,
                        stdout=out,
                        stderr=err,
                        env=self._environment,
                        start_new_session=True,  # Ctrl-C must not cut a submission short
                    )
                return Output(self._wait(process), _text(out), _text(err))
        except OSError as error:
            if isinstance(error, FileNotFoundError) and error.filename == command[0]:
                raise QueueError(
                    f"'{command[0]}' is not found. Run this where jobs can be submitted.",
                    Fault.PERMANENT,
                ) from None
            raise QueueError(f"cannot run '{command[0]}': {error.strerror}") from None

    def _wait(self, process: "subprocess.Popen[bytes]") -> int | None:
        timeout = time.monotonic() + COMMAND_SECONDS
        while time.monotonic() < min(timeout, self.deadline):
            with suppress(subprocess.TimeoutExpired):
                return process.wait(0.1)
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        return None


def xml_in(out: str, root: str) -> ElementTree.Element:
    """Parse the document with this root, from among a site's banners."""
    found = re.search(rf"<{root}\b.*</{root}>", out, re.DOTALL)
    try:
        return ElementTree.fromstring(found[0] if found else "")
    except ElementTree.ParseError:
        raise QueueError(f"its list of jobs cannot be read: {out[:200]!r}") from None


def _text(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read().decode(errors="replace")
