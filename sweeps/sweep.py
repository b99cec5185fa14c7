"""Finding and reading sweeps. One that is given in Python becomes the same entries as a file."""

import os
import re
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from popdesign.engine.errors import InputError, look_up, spelling, suggest
from popdesign.engine.models import MODELS
from popdesign.engine.models.base import Model
from popdesign.engine.priors import Prior
from popdesign.sweeps.axes import check_length
from popdesign.sweeps.document import Entry, parse, read_text
from popdesign.sweeps.grid import Grid, blocks_of, read_grid, read_labels
from popdesign.sweeps.kinds import KINDS
from popdesign.sweeps.kinds.base import AXIS_OPTIONS, MODEL_FILE_SETTINGS, VARIABLE_SETTINGS, Kind
from popdesign.sweeps.models import is_model_file, read_model
from popdesign.sweeps.schema import validate

STUDIES = Path(__file__).parent / "studies"
_SUFFIXES = (".yaml", ".yml")
_NAME = re.compile(r"[^./\\\x00-\x1f\s][^/\\\x00-\x1f]{0,199}")
# The text of a sweep is saved in the store's attributes, so it abbreviates a longer axis.
_MOST_WRITTEN = 2000
_DEEPEST = 8  # levels of a dictionary, well above those of any sweep


@dataclass(frozen=True)
class Sweep:
    """A sweep that has been read and checked. `text` is that of its file."""

    name: str
    text: str
    kind: Kind
    grid: Grid


def load_sweeps(source: str | os.PathLike[str]) -> list[Sweep]:
    """The sweeps in a file, a folder of files, or the bundled study of this name."""
    paths = _find(Path(source))
    for i, path in enumerate(paths):
        if twin := next((p for p in paths[:i] if p.stem.lower() == path.stem.lower()), None):
            raise InputError(f"{twin} and {path} would share one store. Rename one of them.")
    return [parse_sweep(read_text(path), path) for path in paths]


def sweeps_from(
    source: str | os.PathLike[str] | Mapping[str, Any], name: str | None = None
) -> list[Sweep]:
    """The sweep that a dictionary describes, or those of `load_sweeps`. `name` names its store."""
    if name is not None and not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise InputError(
            f"name is {name!r}, but it must be a plain name for the store, such as 'mine'. Give "
            "its folder as out."
        )
    if isinstance(source, Mapping):
        if name is None:
            raise InputError("a dictionary needs a name for its store. Add one, as in name='mine'.")
        return [_checked(name, *read_dictionary(source, f"sweep {name!r}"), Path())]
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"sweep is {source!r:.60}. Give a dictionary, a sweep file or a folder.")
    sweeps = load_sweeps(source)
    if name and len(sweeps) > 1:
        raise InputError(
            f"{source} has {len(sweeps)} sweeps, each with its own name. Leave name out."
        )
    return [replace(sweep, name=name or sweep.name) for sweep in sweeps]


def parse_sweep(text: str, path: Path) -> Sweep:
    """The sweep that `text` describes. `path` gives it its name, and errors their place."""
    return _checked(path.stem, parse(text, str(path)), text, path.parent)


def _checked(name: str, root: Entry, text: str, folder: Path) -> Sweep:
    """A model file is looked for in `folder`."""
    for key, entry in root.mapping().items():
        if key.lower() in {"lam", "lambda", *AXIS_OPTIONS}:
            raise entry.error(f"{key!r} is an axis. Move it under 'grid', indented.")
    settings = dict.fromkeys(name for kind in KINDS.values() for name in kind.model_fields)
    for found_out in (*MODEL_FILE_SETTINGS, "varied"):
        del settings[found_out]
    entries = root.mapping(["kind", "grid", *settings])
    for key, fix in (("kind", "'kind: design'"), ("grid", "'grid:' and the axes under it")):
        if key not in entries:
            raise root.error(f"{key} is missing. Add {fix}.")
    kind_entry, grid_entry = entries.pop("kind"), entries.pop("grid")
    with kind_entry.blamed():
        section = look_up(kind_entry.plain(), KINDS, "kind")
    for key, entry in entries.items():
        with entry.blamed():
            spelling(key, section.model_fields, f"setting for kind '{section.name}':")
        if key in VARIABLE_SETTINGS.keys() - {"schedule"} and isinstance(entry.value, list):
            raise entry.error(f"{key} is a list. To compare its values, move it under 'grid'.")
    kind = validate(section, entries, root)
    if is_model_file(kind.model):
        with entries["model"].blamed():
            kind = kind.with_model_file(read_model(kind.model, folder)[1])

    def checked_setting(key: str, entry: Entry) -> object:
        if key in entries:
            raise entry.error(f"{key} is also given beside kind. Keep one of the two.")
        one = validate(section, {**entries, key: entry}, entry)
        return getattr(one.with_model_file(kind.model_file).normalised(), key)

    kind, labels = read_labels(blocks_of(grid_entry), kind, checked_setting)
    return Sweep(name, text, kind.normalised(), read_grid(grid_entry, kind, labels))


def study_names() -> list[str]:
    """The bundled studies."""
    return sorted(path.stem for path in STUDIES.iterdir())


def _find(source: Path) -> list[Path]:
    if os.path.isfile(source):
        return [source]
    if os.path.isdir(source) and (files := _sweep_files(source)):
        return files
    if str(source).lower() in study_names():
        study = STUDIES / str(source).lower()
        return _sweep_files(study) if study.is_dir() else [study.with_suffix(".yaml")]
    if os.path.isdir(source):
        raise InputError(f"{source}: this folder holds no .yaml file. Give a sweep file.")
    nearby = [str(path) for path in _sweep_files(source.parent)]
    raise InputError(
        f"{source}: no such file, folder or bundled study. "
        + suggest(str(source), study_names() + nearby)
    )


def _sweep_files(folder: Path) -> list[Path]:
    files = (path for path in sorted(folder.glob("*")) if path.suffix.lower() in _SUFFIXES)
    return [path for path in files if not path.name.startswith(".") and path.stem != "cluster"]


def read_dictionary(sweep: Mapping[str, Any], source: str) -> tuple[Entry, str]:
    """The entries, and the text of a sweep file that says the same. `source` is for errors."""
    plain = _plain(sweep, Entry(None, source, 0, ""))
    text = yaml.safe_dump(
        _written(plain), sort_keys=False, default_flow_style=None, allow_unicode=True
    )
    return _entry(plain, Entry(None, source, 0, "")), text


def _plain(value: Any, place: Entry, depth: int = 0) -> Any:
    """The value in the types of YAML, except that the numbers of an axis are an array."""
    if depth > _DEEPEST:
        raise place.error("is nested too deeply, or refers to itself.")
    if getattr(value, "shape", None) == ():
        value = value.item()
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, str | os.PathLike):
        return str(os.fspath(value))
    if isinstance(value, Prior):
        return value.definition
    if any(value is model for model in MODELS.values()):
        return value.name
    if isinstance(value, Model) or (isinstance(value, type) and issubclass(value, Model)):
        raise place.error(
            f"{value!r} cannot be saved in a store. Give a built-in model's name or class, or a "
            ".py file with the functions birth and death. Its values go in the grid."
        )
    if isinstance(value, Mapping):
        return {str(k): _plain(v, place.within(str(k)), depth + 1) for k, v in value.items()}
    if isinstance(value, bytes) or not hasattr(value, "__len__") or not isinstance(value, Iterable):
        raise place.error(f"{value!r} is not a number, a text, a list, a range or an array.")
    if (numbers := _axis(value, place)) is not None:
        return numbers
    items = sorted(value, key=str) if isinstance(value, set | frozenset) else value
    parts = (_plain(item, place, depth + 1) for item in items)
    return [
        x for part in parts for x in (part.tolist() if isinstance(part, np.ndarray) else [part])
    ]


def _axis(values: Any, place: Entry) -> Any:
    """The values as an array, if they are the numbers of an axis."""
    section, _, name = place.key.lower().partition(".")
    if section != "grid" or not name or "." in name or name in VARIABLE_SETTINGS:
        return None
    check_length(place, len(values[: sys.maxsize] if isinstance(values, range) else values))
    if isinstance(values, range):
        array = np.arange(values.start, values.stop, values.step)
    elif hasattr(values, "dtype"):
        array = np.asarray(values)
    elif all(one is not bool and issubclass(one, Real) for one in set(map(type, values))):
        array = np.array(list(values))
    else:
        return None
    if array.ndim > 1:
        raise place.error(
            f"the array has the shape {array.shape}, but an axis is a flat list. The grid already "
            "takes every combination of its axes."
        )
    return array if array.dtype.kind in "iuf" and array.size else None


def _written(plain: Any) -> Any:
    if isinstance(plain, dict):
        return {key: _written(value) for key, value in plain.items()}
    if isinstance(plain, list):
        return list(map(_written, plain))
    if isinstance(plain, np.ndarray) and len(plain) > _MOST_WRITTEN:
        return f"{len(plain):,} values from {plain.min()} to {plain.max()}"
    return plain.tolist() if isinstance(plain, np.ndarray) else plain


def _entry(plain: Any, place: Entry) -> Entry:
    if isinstance(plain, dict):
        return place.holding({k: _entry(value, place.within(k)) for k, value in plain.items()})
    if isinstance(plain, list):
        return place.holding([_entry(item, place) for item in plain])
    if isinstance(plain, np.ndarray):
        return place.holding(plain)
    return place.holding(None if plain is None else str(plain))
