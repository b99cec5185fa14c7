"""Any value within a quantity's range gives an answer or one message, and never a traceback."""

import re

import pytest

from popdesign import InputError
from popdesign.engine.models import MODELS
from popdesign.pipeline.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
USUAL = {"lam": 1, "mu": 0.5, "a": 0.05, "b": 0.05, "c": 1, "ceiling": 20}
TINY, HUGE = [5e-324, 1e-300, 1e-100], [1e100, 1e300, 1.7e308]


def lines(name, command, tiny, huge):
    usual = {f"--param={q.name}": USUAL[q.name] for q in MODELS[name].quantities}
    changes = [(key, x) for key in [*usual, "end"] for x in tiny + huge]
    for key, x in [*changes, *(("--p", x) for x in tiny)]:
        values = usual | {"--p": 0.7, "end": 2} | {key: x}
        end = values.pop("end")
        when = ["--n=2", f"--t-max={end}"] if command == "design" else [f"--times={end / 2},{end}"]
        yield [
            command,
            f"--model={name}",
            "--x0=5",
            *when,
            *(f"{k}={v}" for k, v in values.items()),
        ]


def check(line, capsys):
    try:
        app(line, standalone_mode=False)
    except InputError:
        return
    assert not re.search(r"\b(nan|inf)\b", capsys.readouterr().out), line


@pytest.mark.parametrize("command", ["fisher", "design"])
@pytest.mark.parametrize("name", ["linear", "pure-birth", "ricker", "loss"])
def test_values_near_the_ends_of_a_float(name, command, capsys):
    for line in lines(name, command, TINY[1:2], HUGE[1:2]):
        check(line, capsys)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_more_values_in_every_model(name, capsys):
    for line in lines(name, "fisher", [*TINY, 1e-30], [*HUGE, 1e30]):
        check(line, capsys)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fisher --param mu=0.5 --p 1e-300", "p is 1e-300, too small"),
        ("fisher --param mu=1e300", "mu is 1e+300, too large"),
        ("simulate --param mu=1e300", "mu is 1e+300, too large"),
        ("fisher --param mu=1e20", "same unit"),
    ],
)
def test_the_message_names_the_value(popdesign, line, words):
    assert words in popdesign(f"{line} --model linear --lam 1 --times 1,2 --x0 5", 2)[1]
