"""What a store's results were computed from, for a reader who has only the page."""

import inspect
import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from engine.models import MODELS
from pipeline.report.sample import Sample
from pipeline.report.selection import count_of
from pipeline.store.accuracy import stored_kind
from pipeline.store.dimensions import dimension_of
from pipeline.wording import counted

_MOST_LISTED = 30  # values of an axis
# These fields of a kind are shown in other ways, or are only for telling models apart.
_NO_SETTINGS = ("model", "model_source", "model_helpers", "model_rates", "varied")


class Axis(NamedTuple):
    """An axis in words. `whole` is what the store has of it, if only some is selected."""

    name: str
    meaning: str
    values: str
    whole: str | None


class Description(NamedTuple):
    """Everything is text. `sources` holds the files of a user's model, by name."""

    kind: str
    model: str
    rates: str
    sources: dict[str, str]
    grid: str
    axes: list[Axis]
    given: dict[str, str]
    defaults: dict[str, str]

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """The grid is read from the store's axes, so it covers every run that has extended it."""
        attributes = sample.reader.attributes
        kind = stored_kind(attributes)
        settings = kind.model_dump() if kind else json.loads(attributes["settings"])
        given = kind.model_dump(exclude_defaults=True) if kind else settings
        varied, model = settings.get("varied", {}), settings["model"]
        shown = [name for name in settings if name not in (*_NO_SETTINGS, *varied)]
        source = settings.get("model_source")
        purpose = inspect.getdoc(inspect.getmodule(kind)) if kind else None
        about = inspect.getdoc(MODELS[model]) if model in MODELS else None
        rates = re.search(r"::\n\n((?: +.*\n)+)", about or "")
        return cls(
            kind=": ".join([attributes["kind"], *re.findall(r"^Kind `.*`: (.*)", purpose or "")]),
            model=". ".join([model, *(about or "").splitlines()[:1]]),
            rates=inspect.cleandoc(f"\n{rates[1]}") if rates else "",
            sources={model: source, **settings.get("model_helpers", {})} if source else {},
            grid=_grid(sample),
            axes=[_axis(sample, name, varied.get(name, {})) for name in sample.selected],
            given={name: _written(given[name]) for name in shown if name in given},
            defaults={name: _written(settings[name]) for name in shown if name not in given},
        )


def _grid(sample: Sample) -> str:
    cells, combinations = counted(sample.cells, "cell"), count_of(sample.selected)
    if sample.cells == combinations:
        return f"{cells}: every combination of these values."
    return f"{cells}, of the {combinations:,} combinations of these values."


def _axis(sample: Sample, name: str, labels: Mapping[str, object]) -> Axis:
    values, kept = sample.reader.axes[name], sample.selected[name]
    whole = _listed(values, {}) if len(kept) < len(values) else None
    dimension = dimension_of(name)
    return Axis(
        dimension,
        sample.results[dimension].attrs.get("long_name", ""),
        _listed(values[kept], labels),
        whole,
    )


def _listed(values: np.ndarray, labels: Mapping[str, object]) -> str:
    if values.dtype.kind == "U":
        meanings = {label: labels.get(label, label) for label in values.tolist()}
        return ", ".join(x if x == one else f"{x} = {_written(one)}" for x, one in meanings.items())
    if len(values) <= _MOST_LISTED:
        return ", ".join(map(_written, values.tolist()))
    text = f"{len(values):,} values from {values[0]:.12g} to {values[-1]:.12g}"
    steps = np.diff(values)
    return f"{text}, in steps of {steps[0]:.6g}" if np.allclose(steps, steps[0], atol=0) else text


def _written(value: Any) -> str:
    """Much as a sweep file has it."""
    match value:
        case dict() if value:
            parts = (f"{name}: {_written(x)}" for name, x in value.items() if x is not None)
            return f"{{{', '.join(parts)}}}"
        case list() | tuple() if value:
            return f"[{', '.join(map(_written, value))}]"
        case bool():
            return str(value).lower()
        case int() | str():
            return str(value)
        case float():
            return f"{value:.12g}"
    return "none"
