"""The `popdesign` command. Heavy libraries are imported inside the commands that use them."""

import io
import logging
import sys
import warnings
from typing import Annotated

import typer

from engine import AccuracyWarning, InputError
from pipeline.cli import information, runs, simulate, stores
from pipeline.cli.compiling import compile_kernels
from pipeline.cli.design.command import design
from pipeline.cli.fit.commands import fit, forecast
from pipeline.cli.flags import with_flags
from pipeline.cli.help import GroupedCommand
from pipeline.cli.output import BAD_INPUT, FAILED, StandardError
from pipeline.errors import RunError
from pipeline.garbage import collect_rarely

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
    stores.status,
    stores.report,
    runs.cluster_file,
):
    app.command(cls=GroupedCommand)(with_flags(command))
app.command("compile", cls=GroupedCommand)(with_flags(compile_kernels))


def _show_version(asked: bool) -> None:
    if asked:
        from pipeline.version import VERSION

        typer.echo(f"popdesign {VERSION}")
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
    collect_rarely()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names that the locale cannot write
    for package in ("engine", "sweeps", "pipeline"):
        logging.getLogger(package).addHandler(StandardError())
        logging.getLogger(package).setLevel(logging.INFO)
    warnings.simplefilter("default", AccuracyWarning)
    warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)
    try:
        app(prog_name="popdesign")
    except (InputError, RunError) as error:
        typer.echo(f"error: {error}", err=True)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
