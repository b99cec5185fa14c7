"""Priors as commands and sweep files write them."""

import inspect
import re
from collections.abc import Callable

from popdesign.engine.errors import InputError, look_up, spelling
from popdesign.engine.priors.distributions import Prior

_FAMILIES: dict[str, Callable[..., Prior]] = {
    "gamma": Prior.gamma,
    "beta": Prior.beta,
    "uniform": Prior.uniform,
    "log-normal": Prior.log_normal,
    "uniform-tail": Prior.uniform_tail,
}


def parse_prior(text: str) -> Prior:
    """Read a prior from text such as 'gamma(mean=3.5, variance=0.72, low=0.1, high=25)'."""
    example = "Write it like gamma(mean=3.5, variance=0.72, low=0.1, high=25) or uniform(2, 5)."
    if not (parts := re.fullmatch(r"\s*([\w-]+)\s*\((.*)\)\s*", str(text))):
        raise InputError(f"{text!r} is not a prior. {example}")
    make = look_up(parts[1], _FAMILIES, "prior")
    signature, ordered, named = inspect.signature(make), list[float](), dict[str, float]()
    try:
        for name, _, number in (argument.rpartition("=") for argument in parts[2].split(",")):
            if name:
                setting = spelling(name, signature.parameters, f"setting of {parts[1]}:")
                named[setting] = float(number)
            else:
                ordered.append(float(number))
        signature.bind(*ordered, **named)
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(
            f"{text!r} needs numbers for {', '.join(signature.parameters)}. {example}"
        ) from None
    return make(*ordered, **named)
