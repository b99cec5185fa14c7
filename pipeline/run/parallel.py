"""Like `map`, on a local cluster: for work that is too short-lived to need a store."""

import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from distributed import KilledWorker

from pipeline.cluster.pool import open_pool
from pipeline.cluster.profiles import Managed
from pipeline.errors import RunError

_BATCHES_PER_WORKER = 8  # enough that workers finish within about an eighth of each other


def parallel_map(profile: Managed, function: Callable[..., Any], items: Iterable[Any]) -> list[Any]:
    """Apply the function to each item on the profile's workers, and return the results in order."""
    listed = list(items)
    size = -(-len(listed) // (_BATCHES_PER_WORKER * profile.worker_count))
    batches = [listed[start : start + size] for start in range(0, len(listed), size)]
    with open_pool(profile, Path(tempfile.gettempdir())) as pool:
        futures = pool.client.map(lambda batch: list(map(function, batch)), batches, pure=False)
        while not all(future.done() for future in futures):
            pool.maintain(len(batches))
            time.sleep(0.05)
        try:
            return [result for batch in pool.client.gather(futures) for result in batch]
        except KilledWorker:
            raise RunError(
                "a worker died. Try again, with --workers 1 if memory is short."
            ) from None
