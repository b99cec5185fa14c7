"""Finding and reading sweeps."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from engine.errors import InputError, look_up, spelling, suggest
from sweeps.dictionaries import read_dictionary
from sweeps.document import Entry, parse, read_text
from sweeps.grid import Grid, blocks_of, read_grid
from sweeps.kinds import KINDS
from sweeps.kinds.base import AXIS_OPTIONS, MODEL_FILE_SETTINGS, VARIABLE_SETTINGS, Kind
from sweeps.labels import read_labels
from sweeps.models import is_model_file, read_model
from sweeps.schema import validate

STUDIES = Path(__file__).parent / "studies"
_SUFFIXES = (".yaml", ".yml")
_NAME = re.compile(r"[^./\\\x00-\x1f\s][^/\\\x00-\x1f]{0,199}")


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
