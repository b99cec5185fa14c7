"""The command that compiles everything ahead."""

import logging
import time
from typing import Annotated

from engine.options import Topic
from pipeline.cli.help import described
from pipeline.cli.output import Json, print_json, print_rows
from pipeline.errors import RunError
from pipeline.wording import duration

logger = logging.getLogger(__name__)


def compile_kernels(
    workers: Annotated[
        int | None,
        described(Topic.COMPUTATION, "How many processes.  [default: one for each core]", "K"),
    ] = None,
    as_json: Json = False,
) -> None:
    """Compile all the numerical routines now, so that no later command waits for that.

    Examples:
        popdesign compile
    """
    from engine.compiled.cache import cache_folder, cache_roots
    from pipeline.cluster.profiles import WORKERS
    from pipeline.cluster.resources import usable_cores
    from pipeline.compiling import compile_all

    count = usable_cores() if workers is None else int(WORKERS.check(workers))
    start, folder, wanted = time.perf_counter(), cache_folder(), next(iter(cache_roots()))
    if folder.parent != wanted:
        raise RunError(
            f"{wanted} cannot be written to, or belongs to another user. Set NUMBA_CACHE_DIR to a "
            "folder of your own."
        )
    logger.info("Compiling whatever is not in the cache yet.")
    compile_all(count)
    seconds = time.perf_counter() - start
    if as_json:
        print_json({"cache": str(folder), "seconds": seconds})
    else:
        print_rows([("cache", folder), ("time", duration(seconds))])
