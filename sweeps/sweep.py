"""Finding and reading sweep files."""

import os
from dataclasses import dataclass
from pathlib import Path

from engine.errors import InputError, look_up, spelling, suggest
from sweeps.document import parse, read_text
from sweeps.grid import Grid, read_grid
from sweeps.kinds import KINDS
from sweeps.kinds.base import AXIS_OPTIONS, Kind
from sweeps.models import is_model_file, model_class
from sweeps.schema import validate

STUDIES = Path(__file__).parent / "studies"
_SUFFIXES = (".yaml", ".yml")


@dataclass(frozen=True)
class Sweep:
    """A sweep file that has been read and checked."""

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


def parse_sweep(text: str, path: Path) -> Sweep:
    """The sweep that `text` describes. `path` gives it its name, and errors their place."""
    root = parse(text, str(path))
    for key, entry in root.mapping().items():
        if key.lower() in {"lam", "lambda", *AXIS_OPTIONS}:
            raise entry.error(f"{key!r} is an axis. Move it under 'grid', indented.")
    settings = dict.fromkeys(name for kind in KINDS.values() for name in kind.model_fields)
    del settings["model_source"]
    entries = root.mapping(["kind", "grid", *settings])
    for key, fix in (("kind", "'kind: design'"), ("grid", "'grid:' and the axes under it")):
        if key not in entries:
            raise root.error(f"{key} is missing. Add {fix}.")
    kind_entry, grid_entry = entries.pop("kind"), entries.pop("grid")
    with kind_entry.blamed():
        section = look_up(kind_entry.plain(), KINDS, "kind")
    for name, entry in entries.items():
        with entry.blamed():
            spelling(name, section.model_fields, f"setting for kind '{section.name}':")
    kind = validate(section, entries, root)
    if is_model_file(kind.model):
        with entries["model"].blamed():
            source = read_text(path.parent / kind.model)
            model_class(kind.model, source)
        kind = kind.model_copy(update={"model_source": source})
    return Sweep(path.stem, text, kind.normalised(), read_grid(grid_entry, kind))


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
