"""`--interest` in the commands `design` and `fisher`."""

import re
from pathlib import Path

import numpy as np
import pytest

from popdesign import Linear, optimal_design, plot_design, read_counts

LINEAR = "--model linear --lam 0.5 --param mu=0.2 --x0 300 --p 0.7 --method diffusion"
GROWTH = f"design {LINEAR} --t-max 4 --interest growth-rate"
CONFOUNDED = "--model rates.py --param a=2 --param b=0.25 --x0 300 --method diffusion"


@pytest.fixture
def rates(tmp_path):
    text = "def birth(z, a, b):\n    return a * b * z\ndef death(z):\n    return 0.2 * z\n"
    (tmp_path / "rates.py").write_text(text)


def covariance(data):
    return np.linalg.inv(data["matrix"])


def test_the_plan_says_what_was_judged(popdesign):
    out, _ = popdesign(f"{GROWTH} --n 2 --target 0.02")
    assert re.search(r"interest +the growth rate: ", out)
    assert re.search(r"criterion D +[\d.]+ \(Fisher information on the growth rate\)", out)
    assert "2% for the growth rate needs" in out
    out, _ = popdesign(
        f"design {LINEAR} --n 3 --estimate-p --interest p --interest LAM --criterion A --target 0.2"
    )
    assert "(sum of the variances of the estimates of lam and p)" in out
    assert "20% for lam and p needs" in out


def test_json_sheet_and_plot(popdesign):
    data, _ = popdesign(f"{GROWTH} --n 2 --target 0.02 --sheet plan.csv --plot plan.png --json")
    variance = [1, -1] @ covariance(data) @ [1, -1]
    assert data["interest"] == ["growth_rate"]
    assert data["value"] == pytest.approx(1 / variance)
    assert data["fewest_replicates"] == np.ceil(variance / (0.02 * 0.3) ** 2)
    assert len(read_counts("plan.csv").series) == data["fewest_replicates"]
    assert Path("plan.png").exists()


def test_the_plot_names_the_interest():
    design = optimal_design(Linear(0.5, 0.2), 1, x0=300, method="diffusion", interest="growth-rate")
    assert plot_design(design).axes[0].get_title() == "Design for the growth rate"


@pytest.mark.usefixtures("rates")
def test_one_visit_can_do_for_two_confounded_unknowns(popdesign):
    line = f"design {CONFOUNDED} --t-max 2 --interest growth-rate --target 0.2"
    out, _ = popdesign(line)
    assert "20% for the growth rate needs 1 visit," in out
    assert re.search(r"\n +a +2 +not identified\n", out)
    data, _ = popdesign(f"{line} --json")
    assert data["standard_errors"]["a"] is None
    assert data["relative_errors"]["growth_rate"] < 0.2


def test_fisher_gives_the_standard_errors_of_interest(popdesign):
    line = f"fisher {LINEAR} --times 1,2 --interest growth-rate --interest mu"
    data, _ = popdesign(f"{line} --json")
    mu, growth = np.sqrt([covariance(data)[1, 1], [1, -1] @ covariance(data) @ [1, -1]])
    assert data["standard_errors"] == pytest.approx({"mu": mu, "growth_rate": growth})
    assert f"mu: {mu:.4g}; the growth rate: {growth:.4g}" in popdesign(line)[0]


@pytest.mark.usefixtures("rates")
def test_fisher_says_what_is_not_identified(popdesign):
    out, err = popdesign(f"fisher {CONFOUNDED} --times 1,2 --interest growth-rate")
    assert "the growth rate: 0." in out
    assert "identify" not in err
    out, err = popdesign(f"fisher {CONFOUNDED} --times 1,2 --interest a")
    assert "a: not identified" in out
    assert "cannot identify a." in err
