"""A value that comes with `known` is used, or else refused."""

import pandas as pd
import pytest

from popdesign import InputError, Linear, fisher_information, optimal_design, run_sweep

MODEL = Linear(0.6, 0.3)
CALLS = [
    lambda **options: optimal_design(MODEL, 2, **options),
    lambda **options: fisher_information(MODEL, [1, 2], **options),
    lambda **options: fisher_information(Linear([0.5, 0.6], 0.3), [1, 2], **options),
]


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_value_must_be_the_models_own(call, kind):
    assert call(known=kind({"Mu": 0.3})).parameters == ("lam",)
    for value in (99, "many", None):
        with pytest.raises(InputError, match=r"mu is known to be .* known=\['mu'\]"):
            call(known=kind({"mu": value}))


def test_every_element_of_an_array_must_agree():
    model = Linear(0.6, [0.3, 0.4])
    assert fisher_information(model, [1], known={"mu": [0.3, 0.4]}).parameters == ("lam",)
    with pytest.raises(InputError, match="mu is known to be"):
        fisher_information(model, [1], known={"mu": 0.3})


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "options", [{"estimate": {"p": 0.1}}, {"interest": {"mu": 99}}, {"known": ["mu=99"]}]
)
def test_no_other_list_of_names_drops_a_value(call, options):
    with pytest.raises(InputError, match=r"ignored|mu=99"):
        call(p=0.5, **options)


@pytest.mark.parametrize("command", ["fisher --times 1,2", "design --n 2"])
def test_commands_use_the_value_or_refuse_a_second(popdesign, command):
    start = f"{command} --model linear --lam 0.6 --json"
    used = popdesign(f"{start} --known mu=0.3")[0]
    assert used["matrix"] == popdesign(f"{start} --known mu --param mu=0.3")[0]["matrix"]
    assert "mu is given twice" in popdesign(f"{start} --known mu=99 --param mu=0.3", 2)[1]


@pytest.mark.parametrize("kind", ["fisher", "design", "study"])
@pytest.mark.parametrize("known", [{"mu": 99}, ["mu=99"], [{"mu": 99}]])
def test_sweeps_refuse_it(kind, known, tmp_path):
    grid = {"n": 2, "lam": 0.6, "mu": 0.3}
    with pytest.raises(InputError, match="99"):
        run_sweep(
            {"kind": kind, "model": "linear", "known": known, "grid": grid}, tmp_path, name="s"
        )
