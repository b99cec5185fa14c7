"""The `popdesign` command. Heavy libraries are imported inside the commands that use them."""

import atexit
import gc
import io
import logging
import sys
import time
import warnings
from typing import Annotated

import typer

from popdesign import __version__
from popdesign.engine.errors import AccuracyWarning, InputError
from popdesign.engine.options import Topic
from popdesign.pipeline.cli import information, runs, simulate
from popdesign.pipeline.cli.design.command import design
from popdesign.pipeline.cli.fit.commands import fit, forecast
from popdesign.pipeline.cli.flags import with_flags
from popdesign.pipeline.cli.help import GroupedCommand, described
from popdesign.pipeline.cli.output import BAD_INPUT, FAILED, Json, StandardError, print_result
from popdesign.pipeline.errors import RunError
from popdesign.pipeline.wording import duration

logger = logging.getLogger(__name__)

app = typer.Typer(
    help="When to count a population to learn its birth and death rates best.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    information.fisher,
    design,
    information.drops,
    simulate.simulate,
    fit,
    forecast,
    runs.run,
    runs.plan,
    runs.submit,
    runs.status,
    runs.report,
    runs.cluster_file,
):
    app.command(cls=GroupedCommand)(with_flags(command))


@app.command("compile", cls=GroupedCommand)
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
    from popdesign.engine.compiled.cache import cache_folder, cache_roots
    from popdesign.pipeline.cluster.profiles import WORKERS, usable_cores
    from popdesign.pipeline.compiling import compile_all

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
    rows = [("cache", folder), ("time", duration(seconds))]
    print_result({"cache": str(folder), "seconds": seconds}, rows, as_json)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"popdesign {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main() -> None:
    """Exits with 0 if complete, 1 if some work failed, 2 for bad input, 130 if interrupted."""
    gc.set_threshold(50_000)  # imports make many objects, and no garbage
    atexit.register(gc.freeze)  # collecting at the exit would take a fifth of a short command
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names that the locale cannot write
    logging.getLogger("popdesign").addHandler(StandardError())
    logging.getLogger("popdesign").setLevel(logging.INFO)
    warnings.simplefilter("default", AccuracyWarning)
    warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)
    try:
        app(prog_name="popdesign")
    except (InputError, RunError) as error:
        typer.echo(f"error: {error}", err=True)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
