"""An option is declared once, and Python, the commands and sweep files all take it from there."""

import dataclasses
import inspect
import json
import shlex
import warnings
from pathlib import Path
from typing import Annotated

import numpy as np
import pytest
import typer

import popdesign
from popdesign import InputError, Linear, Prior, PureBirth
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.inference.parameters.parameter_constraints import ParameterConstraint
from popdesign.engine.inference.spec import FitSpec
from popdesign.engine.information.choice import METHODS
from popdesign.engine.information.spec import InformationSpec
from popdesign.engine.markov.transitions import TRANSITIONS
from popdesign.engine.options import OneOf, Switch, Topic, option, options_of, select
from popdesign.engine.quantities import Quantity
from popdesign.engine.simulation.paths import SIMULATORS
from popdesign.pipeline.cli import app
from popdesign.pipeline.cli.flags import Flags, with_flags
from popdesign.pipeline.store.target import Target
from popdesign.sweeps.kinds import KINDS, codes
from popdesign.sweeps.kinds.base import AXIS_OPTIONS
from popdesign.sweeps.options import with_options
from popdesign.sweeps.schema import Settings
from popdesign.sweeps.sweep import parse_sweep
from tests.support.stores import open_store

COMMANDS = typer.main.get_command(app).commands
BORDERS = [
    (InformationSpec, popdesign.fisher_information, "fisher"),
    (DesignSpec, popdesign.optimal_design, "design"),
    (FitSpec, popdesign.fit, "fit"),
]


def shouted(name):
    return f" {name.swapcase().replace('-', '_')} "


@pytest.mark.parametrize(("spec", "function", "command"), BORDERS, ids=[b[2] for b in BORDERS])
def test_every_option_reaches_every_border(spec, function, command):
    arguments = inspect.signature(function).parameters
    flags = {flag.name: flag for flag in COMMANDS[command].params}
    for name, declared in options_of(spec).items():
        default = arguments[name].default
        assert name == "n" or default == declared.default or not (default or declared.default)
        assert declared.help in " ".join(function.__doc__.split()).replace("- ", "-")
        if name not in ("n", "t_max", "first_exact", "distance", "coefficients", "populations"):
            assert flags[name].help.startswith(declared.help)
        if command in KINDS and name not in AXIS_OPTIONS:
            assert KINDS[command].model_fields[name].default == declared.default


def test_a_new_option_needs_only_its_declaration():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Spec(DesignSpec):
        top_speed: int = option(3, Quantity("top_speed", "it", 1, 9, whole=True), Topic.PLAN, "Go.")

    @with_options(select(Spec, only=["top_speed"]))
    class Section(Settings):
        pass

    def command(flags: Annotated[Flags[Spec], select(Spec)]):
        made.append(flags.read(PureBirth(1)))

    made, one = [], typer.Typer()
    one.command()(with_flags(command))
    one(["--top-speed", "5", "--fixed", "1,0.5", "--no-repeats"], standalone_mode=False)
    assert made == [Spec(model=PureBirth(1), top_speed=5.0, fixed=[0.5, 1], repeats=0)]
    assert (Section().top_speed, Section(top_speed="7").top_speed) == (3, 7)
    with pytest.raises(InputError, match="top_speed is 10"):
        one(["--top-speed", "10"], standalone_mode=False)


@pytest.mark.parametrize("spec", [DesignSpec, FitSpec])
def test_names_are_normalised_when_a_specification_is_made(spec):
    model = Linear if spec is FitSpec else Linear(2, 1)
    for declared in (o for o in select(spec) if isinstance(o.check, OneOf)):
        for name in declared.check.names:
            robust = name in ("ED", "ElogD", "maximin", "maximin-efficiency")
            more = {"priors": {"LAMBDA": Prior.uniform(1, 2)}} if robust else {}
            if (
                name in ("negative-binomial", "log-normal", "overdispersed-binomial")
                and spec is DesignSpec
            ):
                more = {"dispersion": 0.1}
            made = spec(model=model, **{declared.name: shouted(name)}, **more)
            assert getattr(made, declared.name) == name
            assert not robust or list(made.priors) == ["lam"]
        with pytest.raises(InputError, match=r"unknown .*'nonsense'"):
            spec(model=model, **{declared.name: "nonsense"})


@pytest.mark.parametrize(
    "options",
    [
        {"method": "exact", "criterion": "T"},
        {"method": "auto", "optimizer": "gradient"},
        {"method": "diffusion", "optimizer": "cross-entropy"},
    ],
)
def test_a_design_and_its_warnings_do_not_depend_on_spelling(options):
    def outcome(options):
        with warnings.catch_warnings(record=True, action="always") as caught:
            n = 7 if options["method"].strip().lower() == "auto" else 2
            design = popdesign.optimal_design(PureBirth(1), n, x0=3, **options)
        return design.times.tolist(), design.request, [str(warning.message) for warning in caught]

    assert outcome({key: shouted(name) for key, name in options.items()}) == outcome(options)


@pytest.mark.parametrize(
    "line",
    [
        "design --lam 1 --n 2 --criterion {ElogD} --prior {p}=uniform(0.8,0.9) --x0 100 "
        "--method {diffusion} --json",
        "simulate --lam 1 --events --method {exact} --json",
    ],
)
def test_a_command_does_not_depend_on_spelling(line, popdesign):
    names = {name: name for name in ("ElogD", "p", "diffusion", "exact")}
    loud = {name: name.swapcase() for name in names}
    assert popdesign(line.format(**loud)) == popdesign(line.format(**names))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": [1]}, "not a mapping"),
        ({"priors": {"lam": 1}}, "lam is given as 1"),
        ({"priors": dict.fromkeys(["lam", "λ"], Prior.uniform(1, 2))}, "given twice"),
        ({"known": 3}, "3 is not"),
        ({"known": "muu"}, "Did you mean 'mu'"),
        ({"compare": []}, "is empty"),
    ],
)
def test_a_value_of_the_wrong_sort_gets_a_message(options, message):
    with pytest.raises(InputError, match=message):
        popdesign.optimal_design(Linear(2, 1), 2, **options)


def test_a_designs_request_keeps_its_released_attributes():
    request = popdesign.optimal_design(PureBirth(1), 2, 4, step=1, fixed=[1], repeats=False).request
    assert (request.n, request.t_max, request.known, request.priors) == (2, 4, (), {})
    assert dataclasses.astuple(request.constraints)[:4] == (1, None, (1,), False)


def test_a_study_takes_the_options_of_a_design():
    text = (
        "kind: study\nstep: 0.25\ndesigns: [optimal, {early: {fixed: 0.1}}]\ngrid: {n: 3, lam: 2}"
    )
    sweep = parse_sweep(text, Path("s.yaml"))
    cell = {name: values[0] for name, values in sweep.grid.axes.items()}
    for arm, fixed in (("optimal", ()), ("early", [0.1])):
        expected = popdesign.optimal_design(PureBirth(2), 3, step=0.25, fixed=fixed).times
        np.testing.assert_array_equal(sweep.kind.set_up(cell, arm)["times"], expected)


def test_stored_codes_are_those_released_and_cover_every_method():
    released = [
        (codes.METHOD_CODES, METHODS, "exact recurrence approximation diffusion monte-carlo"),
        (codes.SIMULATOR_CODES, SIMULATORS, "exact tau-leaping branching"),
        (
            codes.TRANSITION_CODES,
            [*TRANSITIONS, "assumed-density"],
            "uniformisation matrix-exponential laplace diffusion galton-watson",
        ),
    ]
    for stored, registry, names in released:
        assert " ".join(stored).startswith(names)
        assert sorted(stored) == sorted(registry)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_is_grouped_and_its_examples_are_valid(name, popdesign):
    text, _ = popdesign(f"{name} --help")
    groups = [block for block in text.split("\n\n") if block.partition("\n")[0].endswith(":")]
    assert max(group.count("\n  -") for group in groups) <= 8
    title, *examples = groups[-1].splitlines()
    assert title == "Examples:"
    for example in examples:
        words = shlex.split(example.partition(">")[0])
        assert words[:2] == ["popdesign", name]
        COMMANDS[name].make_context(name, words[2:])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fisher", "design", "drops", "simulate", "fit", "forecast"])
@pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
def test_the_examples_of_single_commands_run(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for example in COMMANDS[name].epilog.strip().splitlines():
        assert not app(shlex.split(example)[1:], standalone_mode=False)
        assert capsys.readouterr().out


@pytest.mark.parametrize("spec", [DesignSpec, FitSpec])
def test_text_for_a_switch_means_what_it_says(spec):
    model = Linear if spec is FitSpec else Linear(2, 1)
    switches = [o.name for o in options_of(spec).values() if isinstance(o.check, Switch)]
    assert len(switches) == 2
    for name in switches:
        for given, meant in [("False", False), ("no", False), ("yes", True), (np.True_, True)]:
            assert getattr(spec(model=model, p=0.5, **{name: given}), name) is meant
        with pytest.raises(InputError, match="maybe"):
            spec(model=model, p=0.5, **{name: "maybe"})


@pytest.mark.parametrize(
    "given",
    [
        {"bounds": {"lam": 5}},
        {"bounds": {"lam": (1, 2, 3)}},
        {"bounds": {"lam": ("low", 2)}},
        {"distance": "euclid"},
    ],
)
def test_a_value_of_the_wrong_shape_is_refused_plainly(given):
    with pytest.raises(InputError, match=r"Write it|Give a"):
        FitSpec(model=Linear, **given)


def test_short_forms_are_filled_out():
    assert FitSpec(model=Linear, bounds={"LAM": (None, 5)}).bounds == {"lam": (0, 5)}
    assert FitSpec(model=Linear, bounds={"mu": [1, None]}).bounds == {"mu": (1, np.inf)}
    assert DesignSpec(model=PureBirth(1), fixed=0.5).fixed == (0.5,)


@pytest.mark.parametrize("text", ["LAM >= 2*Mu", "lambda >= 2*mu"])
def test_a_constraint_spells_parameters_as_every_option_does(text):
    assert ParameterConstraint.parse(text, ["lam", "mu"]).slack({"lam": 4, "mu": 2}) == 0


def test_p_is_a_parameter_for_every_flag_that_takes_values():
    flags = Flags(FitSpec, {"start": ["P=0.9"], "known": ["p=0.8"], "bounds": ["p=0.1,1"]})
    spec = flags.read(Linear)
    assert (spec.start, spec.known, spec.bounds) == ({"p": 0.9}, {"p": 0.8}, {"p": (0.1, 1)})


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        ("design", "known: [{mu}]"),
        ("design", 'criterion: ElogD\npriors: {{{lam}: "uniform(1, 2)"}}'),
        ("study", "bounds: {{{lam}: [0, 9]}}"),
        ("study", 'designs: {{mine: {{priors: {{{mu}: "uniform(0.1, 1)"}}}}}}'),
    ],
)
def test_the_spelling_of_a_parameter_never_makes_another_problem(kind, setting, tmp_path):
    def sweep(**names):
        grid = "grid: {n: 2, lam: 1.5, mu: 0.4, x0: 200}"
        text = f"kind: {kind}\nmodel: linear\nmethod: diffusion\n{setting.format(**names)}\n{grid}"
        return parse_sweep(text, Path("mine.yaml"))

    plain, shouting = sweep(lam="lam", mu="mu"), sweep(lam="Lambda", mu="MU")
    assert shouting.kind == plain.kind
    # An earlier release stored the names as they were typed.
    typed = plain.kind.model_dump_json().replace('"lam"', '"Lambda"').replace('"mu"', '"MU"')
    stored = type(plain.kind).model_validate(json.loads(typed))
    assert stored != plain.kind
    assert stored.poses_same_problem(plain.kind)
    with open_store(store := tmp_path / "mine.zarr", dataclasses.replace(plain, kind=stored)):
        pass
    assert Target(store, plain).layout.kind == plain.kind
