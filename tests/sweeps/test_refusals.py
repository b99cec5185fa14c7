"""What is said of a sweep that cannot be read."""

import pytest

from popdesign import InputError, Linear
from popdesign.engine.information.spec import InformationSpec
from popdesign.engine.options import options_of
from popdesign.sweeps.options import with_options
from popdesign.sweeps.schema import Settings
from popdesign.sweeps.sweep import sweeps_from

FISHER = {"kind": "fisher", "grid": {"n": 1, "lam": 1}}
ENDLESS = {}
ENDLESS["grid"] = ENDLESS


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        (3, "Give a dictionary, a sweep file or a folder"),
        ("paper", "each with its own name"),
        (ENDLESS, "refers to itself"),
        (FISHER | {"model": Linear(2, 1)}, "cannot be saved in a store"),
        (FISHER | {"model": "absent.py"}, "absent.py: cannot be read"),
        (FISHER | {"priors": {"lam": None}, "kind": "design"}, "lam has no value"),
        (
            FISHER | {"grid": [{"n": 1, "lam": 1}, {"n": 1, "lam": 1, "method": "exact"}]},
            "same ones",
        ),
    ],
)
def test_a_refusal_names_the_fault(sweep, words):
    with pytest.raises(InputError, match=words):
        sweeps_from(sweep, "mine")


def test_two_files_cannot_share_a_store(tmp_path):
    for name in ("a.yaml", "a.yml"):
        (tmp_path / name).touch()
    with pytest.raises(InputError, match="would share one store"):
        sweeps_from(tmp_path)


def test_a_model_file_needs_both_rates(tmp_path):
    (path := tmp_path / "half.py").write_text("def birth(z, a):\n    return a * z\n")
    with pytest.raises(InputError, match="has no function death"):
        sweeps_from(FISHER | {"model": path}, "mine")


def test_an_option_that_no_file_can_spell_is_caught_when_it_is_declared():
    option = options_of(InformationSpec)["p"]._replace(check=None)
    with pytest.raises(TypeError, match="no way to write the option p"):
        with_options([option])(Settings)
