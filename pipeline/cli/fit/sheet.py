"""The options that a field sheet's note gives to a fit, where the command line gives none."""

import logging
import re
from typing import Any

import typer

from popdesign.engine.errors import InputError
from popdesign.engine.models import MODELS
from popdesign.engine.models.logistic import Linear
from popdesign.pipeline.cli.flags import Given

logger = logging.getLogger(__name__)

# Each option of a note, with the flags that overrule it. A known value goes with what it is of.
_OVERRULED_BY = {
    "model": {"model"},
    "p": {"p", "estimate_p", "estimate"},
    "estimate_p": {"p", "estimate_p", "estimate"},
    "initial": {"initial", "first_count"},
    "observation": {"observation"},
    "first_count": {"initial", "first_count"},
}
_KNOWN_OF = {"x0": "initial", "dispersion": "observation"}


def with_sheet(given: Given, note: str | None, context: typer.Context) -> dict[str, Any]:
    """The flags, completed by a note such as '--model sis --p 0.8', and else by model linear."""
    sources = ((name, context.get_parameter_source(name)) for name in given)
    typed = {name for name, source in sources if source and source.name == "COMMANDLINE"}
    merged, taken = dict(given), []
    known = {item.partition("=")[0].lower() for item in given["known"] or ()}
    for flag, value in re.findall(r"--([\w-]+)(?: +(?!--)(\S+))?", note or ""):
        name, parameter = flag.replace("-", "_"), value.partition("=")[0]
        rule = _OVERRULED_BY.get(_KNOWN_OF.get(parameter, "model") if name == "known" else name)
        if rule is None:
            raise InputError(
                f"the field sheet's note has --{flag}, which no design writes. Give it on the "
                "command line, and delete it from the note."
            )
        if rule & typed or (name == "known" and parameter in known):
            continue
        merged[name] = [*(merged[name] or ()), value] if name == "known" else _read(name, value)
        taken.append(f"--{flag} {value}".strip())
    if taken:
        logger.info("The field sheet gives %s.", " ".join(taken))
    return merged | {"model": merged["model"] or Linear.name}


def _read(name: str, value: str) -> object:
    if name == "model" and value not in MODELS:
        # A file of counts must never choose code to be run.
        raise InputError(
            f"the field sheet is for the model {value}, which is not built in. Give its file, as "
            "in --model my_model.py, with the note's --known values."
        )
    if name != "p":
        return name == "estimate_p" or value
    try:
        return float(value)
    except ValueError:
        raise InputError(f"the field sheet's note has --p {value}. Give --p a number.") from None
