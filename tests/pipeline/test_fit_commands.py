import json
from pathlib import Path

import pytest

from engine import Linear, bootstrap, fit
from tests.support.bench import INSTALLED
from tests.support.robins import BEST_OF_TWO, ROBINS


@pytest.mark.slow
def test_fit_with_all_its_uncertainty(popdesign):
    line = "fit black-robin --model ricker --known mu=0.25 --known c=1"
    line += " --intervals --region --steps 250"
    answer, _ = popdesign(f"{line} --prior lam=gamma(2,0.3) --prior a=uniform(0,0.03) --json")
    assert answer["log_likelihood"] == pytest.approx(BEST_OF_TWO, abs=1e-6)
    assert (answer["converged"], answer["time_unit"]) == (True, "years")
    for low, high in (answer["intervals"]["lam"], answer["posterior"]["intervals"]["lam"]):
        assert low < answer["estimates"]["lam"] < high
    assert answer["region"]["area"] > 0
    assert [Path(name).stat().st_size > 0 for name in answer["figures"]] == [True] * 3


def test_simulated_counts_fit_as_they_are_written(popdesign):
    popdesign("simulate --model linear --lam 1 --param mu=0.4 --x0 15 --p 0.7 --n 4 --paths 6")
    answer, _ = popdesign("fit simulation.csv --model linear --p 0.7 --known mu=0.4 --json")
    assert len(answer["series"]) == 6
    assert abs(answer["estimates"]["lam"] - 1) < 3 * answer["standard_errors"]["lam"]
    assert (
        "Add --series" in popdesign("forecast simulation.csv --model linear --p 0.7", status=2)[1]
    )


def test_doubts_are_said_plainly(popdesign, tmp_path):
    (tmp_path / "c.csv").write_text("day,$a$\n0,5\n1,6\n2,8\n3,10\n4,13\n5,16\n")
    out, err = popdesign("fit c.csv --model linear")
    assert "mu is at its lower boundary" in err
    assert "none" in out
    assert "0 to " in out
    out, _ = popdesign("fit black-robin --model ricker --estimator em --max-iterations 1", status=1)
    assert "DID NOT CONVERGE" in out
    assert "first count is taken as exact" in popdesign("fit black-robin --p 0.9")[0]
    assert "the count 60 is a fall from 62" in popdesign("fit black-robin", status=2)[1]


def test_forecast(popdesign):
    answer, _ = popdesign("forecast black-robin --model linear --ahead 4 --n 2 --json")
    assert answer["times"] == [1998, 2000, 2002]
    assert answer["mean"] == pytest.approx([86, 111, 144], rel=0.04)
    assert Path(answer["figures"][0]).exists()
    assert "97.5%" in popdesign("forecast black-robin --model linear")[0]


@pytest.mark.slow
def test_refits_on_workers_are_those_of_one_process(bench):
    out, _ = bench.run(
        "fit",
        "black-robin",
        "--model",
        "linear",
        "--bootstrap",
        6,
        "--workers",
        2,
        "--json",
        command=INSTALLED,
    )
    assert json.loads(out)["bootstrap"]["standard_errors"] == pytest.approx(
        bootstrap(fit(Linear, ROBINS), 6).standard_errors
    )


def test_numbered_series_are_told_from_counts_and_chosen_before_any_fit(popdesign, tmp_path):
    (tmp_path / "c.csv").write_text("series,time,count\n1,0,3\n1,1,9\n2,0,3\n2,1,1\n")
    for options, message in (("", "Add --series"), ("--series 3", "unknown series '3'")):
        assert message in popdesign(f"forecast c.csv {options}", status=2)[1]
    text, _ = popdesign("fit c.csv --model linear --known mu=1")
    assert "4 counts in 2 series: 1, 2" in text
