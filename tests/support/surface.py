"""What the code offers today: names, arguments, commands, flags, settings and JSON keys."""

import contextlib
import inspect
import io
import json
import typing
from pathlib import Path

import typer

import popdesign
from popdesign.pipeline.cli import app
from popdesign.pipeline.cluster.profiles import Batch, Existing, Local
from popdesign.sweeps.kinds import KINDS
from popdesign.sweeps.sweep import study_names

FILES = {
    "sweep.yaml": "kind: fisher\nschedule: [0.5, 1]\ngrid: {lam: 1}",
    "cluster.yaml": "profiles: {a: {type: slurm, memory: 1GB, walltime: 1h}}",
}
ROBINS = "black-robin --model ricker --known mu=0.25 --known c=1"
COMMANDS = [
    "fisher --lam 1 --p 0.5 --times 0.5,1",
    "design --lam 1 --p 0.9 --n 2 --compare 0.5,1 --start-date 2030-01-01 --t-max 4",
    "design --lam 1 --n 2 --target 0.2",
    "drops --lam 1 --n 2 --width 0.01",
    "simulate --lam 1 --n 2",
    f"fit {ROBINS} --intervals",
    f"forecast {ROBINS} --ahead 2",
    "plan sweep.yaml",
    "run sweep.yaml --workers 1",
    "status results",
    "report results",
    "submit sweep.yaml --cluster cluster.yaml --dry-run",
]


def plain(default):
    return repr(default) if default is None or isinstance(default, int | float | str) else "..."


def arguments(function):
    """'name', 'name=default', and before each keyword-only one a '*'."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    marks = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "[]", "VAR_KEYWORD": "{}"}
    return [
        marks.get(p.kind.name, "") + p.name + f"={plain(p.default)}" * (p.default is not p.empty)
        for p in parameters
        if not p.name.startswith("_")
    ]


def returned_classes():
    """The reference shows these too, though users never import them."""
    methods = filter(inspect.isfunction, vars(popdesign.Design).values())
    for function in (popdesign.read_counts, *methods):
        returned = inspect.get_annotations(function).get("return")
        for part in filter(inspect.isclass, (returned, *typing.get_args(returned))):
            if part.__module__.startswith("popdesign"):
                yield part.__name__, part


def python_names():
    public = {name: getattr(popdesign, name) for name in popdesign.__all__}
    for name, thing in (dict(returned_classes()) | public).items():
        yield name, arguments(thing)
        if not inspect.isclass(thing):
            continue
        members = set(dir(thing))
        for base in thing.__mro__:
            members.update(inspect.get_annotations(base))
            if base.__module__.startswith("popdesign") and "__init__" in vars(base):
                members.update(base.__init__.__code__.co_names)
        for member in sorted(m for m in members if not m.startswith("_")):
            value = getattr(thing, member, None)
            is_method = inspect.isroutine(value) and callable(value)
            yield f"{name}.{member}", arguments(value) if is_method else []


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            for flag in [*parameter.opts, *parameter.secondary_opts]:
                yield f"{name} {flag}" + " (required)" * parameter.required


def settings():
    sections = {f"kind {n}": kind for n, kind in KINDS.items() if not n.startswith("scripted")}
    sections |= {"local profile": Local, "batch profile": Batch, "existing profile": Existing}
    for title, section in sections.items():
        for name, field in section.model_fields.items():
            yield f"{title}: {name}" + " (required)" * field.is_required()
    yield from (f"study {name}" for name in study_names())


def key_paths(value, prefix):
    if isinstance(value, list):
        for item in value:
            yield from key_paths(item, f"{prefix}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{prefix}.{key}"
            yield from key_paths(item, f"{prefix}.{key}")


def json_keys():
    """In the present folder."""
    for name, text in FILES.items():
        Path(name).write_text(text)
    for line in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as out:
            app([*line.split(), "--json"], standalone_mode=False)
        yield from key_paths(json.loads(out.getvalue()), line.split()[0])
