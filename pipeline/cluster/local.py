"""A worker as a child process."""

import os
import subprocess
import sys
from pathlib import Path

from pipeline.cluster.network import WORKER_ENVIRONMENT


class LocalJob:
    """Started afresh, not by multiprocessing, which would run the user's script again."""

    def __init__(self, folder: Path, name: str) -> None:
        self.log = folder / f"{name}.log"
        with self.log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-m", "pipeline.cluster.worker", folder, name, "--child"],
                env=os.environ | WORKER_ENVIRONMENT,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for the driver, which saves first
            )

    def has_ended(self) -> bool:
        """Whether the process has exited."""
        return self._process.poll() is not None

    def cancel(self) -> None:
        """A worker holds nothing worth saving."""
        self._process.kill()
        self._process.communicate()
