import json
import math
import re
import time
from dataclasses import replace
from pathlib import Path

import pytest

from popdesign import Linear, Series, bootstrap, fit, sample_posterior
from popdesign.engine import progress
from popdesign.pipeline.cli.fit import commands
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
    out, err = popdesign("fit c.csv --model linear --noise none")
    assert "mu is at its lower boundary" in err
    assert "none" in out
    assert "0 to " in out
    out, _ = popdesign("fit black-robin --model ricker --estimator em --max-iterations 1", status=1)
    assert "DID NOT CONVERGE" in out
    out, _ = popdesign("fit black-robin --p 0.9")
    assert re.search(r"linear(.|\n)*seen like the others(.|\n)*95% interval 0.0", out)
    _, err = popdesign("fit black-robin --model pure-birth", status=2)
    assert "the count 60 is a fall from 62" in err


SHEET = """series,time,count,earliest,latest,note
1,0,20,,,known start; fit with {}
1,1,15,,,
1,2,8,,,
"""


@pytest.mark.parametrize(
    ("flags", "model", "p", "unknowns", "first_exact"),
    [
        ("", "migration", 0.8, ["mu"], True),
        ("--p 1", "migration", 1, ["mu"], True),
        ("--first-count seen", "migration", 0.8, ["mu"], False),
        ("--model linear", "linear", 0.8, ["lam", "mu"], True),
    ],
)
def test_a_sheet_gives_the_options_that_are_not_typed(
    popdesign, flags, model, p, unknowns, first_exact
):
    Path("s.csv").write_text(SHEET.format("--model migration --known lam=0 --known a=0.1 --p 0.8"))
    answer, _ = popdesign(f"fit s.csv {flags} --json")
    assert (answer["model"], answer["p"], answer["first_exact"]) == (model, p, first_exact)
    assert list(answer["estimates"]) == unknowns


@pytest.mark.parametrize(
    ("note", "message"),
    [("--model own.py", "not built in"), ("--out ..", "has --out"), ("--p most", "a number")],
)
def test_a_sheet_chooses_no_code_and_no_files(popdesign, note, message):
    Path("own.py").write_text("open('ran', 'w')")
    Path("s.csv").write_text(SHEET.format(note))
    assert message in popdesign("fit s.csv", status=2)[1]
    assert not Path("ran").exists()


def test_a_pilot_with_unknown_starts_joins_the_sheet_and_keeps_the_promise(popdesign):
    Path("pilot.csv").write_text("day,count\n0,160\n1,120\n2,83\n3,66\n")
    line = "design --pilot pilot.csv --model pure-death --p 0.8 --x0 100 --n 1 --t-max 3"
    plan, _ = popdesign(f"{line} --sheet s.csv --json")
    seen = round(80 * math.exp(-0.3 * plan["times"][0]))
    *rows, last = Path("s.csv").read_text().splitlines()
    Path("s.csv").write_text("\n".join([*rows, last.replace(",,", f",{seen},", 1)]))
    answer, _ = popdesign("fit s.csv --json")
    assert len(answer["series"]) == 2
    assert answer["standard_errors"]["mu"] == pytest.approx(plan["standard_errors"]["mu"], rel=0.05)


def test_estimates_come_first_and_long_work_shows_its_progress(popdesign, monkeypatch, capsys):
    early = []

    def slow_posterior(*arguments, **options):
        progress.report("step %d", 7)
        while "Sampling the posterior: step 7" not in "".join(err for _, err in early):
            early.append(capsys.readouterr())
            time.sleep(0.01)
        return sample_posterior(*arguments, **options)

    monkeypatch.setattr(commands, "sample_posterior", slow_posterior)
    monkeypatch.setattr("popdesign.pipeline.cli.output._SILENT_SECONDS", 0.05)
    monkeypatch.setattr("popdesign.pipeline.cli.output._LOG_SECONDS", 0.05)
    out, _ = popdesign("fit black-robin --known mu=0.2 --prior lam=uniform(0,1) --steps 20")
    assert "95% interval" in "".join(text for text, _ in early)
    assert "95% credible" in out


@pytest.mark.slow
def test_an_end_that_costs_too_much_is_not_called_endless(popdesign):
    Path("c.csv").write_text("day,count\n0,50\n1,44\n2,57\n3,48\n4,55\n5,43\n6,52\n")
    answer, err = popdesign("fit c.csv --model mm-inf --intervals --json")
    assert answer["too_costly"]["mu"] == [False, True]
    assert "too costly" in err
    answer, _ = popdesign("fit c.csv --model mm-inf --intervals --transition diffusion --json")
    assert (answer["intervals"]["mu"][1], answer["too_costly"]["mu"]) == (None, [False, False])


@pytest.mark.parametrize("estimator", ["likelihood", "em"])
def test_only_the_default_estimator_gives_an_interval_unasked(popdesign, estimator):
    Path("c.csv").write_text("day,count\n0,4\n1,5\n2,6\n3,7\n4,9\n")
    answer, _ = popdesign(f"fit c.csv --estimator {estimator} --noise none --json")
    assert answer["standard_errors"]["mu"] is None
    assert ("intervals" in answer) == (estimator == "likelihood")


def test_forecast(popdesign):
    answer, _ = popdesign("forecast black-robin --model linear --noise none --ahead 4 --n 2 --json")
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


@pytest.mark.parametrize(
    ("flags", "status", "text"),
    [
        ("--only a --bootstrap 3", 0, "bootstrap error"),
        ("--only a --p 0.9 --known x0=40", 0, "each series starts from 40"),
        ("--p 0.3", 0, "come from one estimated distribution"),
        ("--by series", 1, "only one group was fitted"),
    ],
)
def test_the_rows_follow_the_options(popdesign, monkeypatch, flags, status, text):
    monkeypatch.setattr(commands.rows, "save", lambda *_: [])
    Path("c.csv").write_text("site,day,count\na,0,40\na,1,21\na,2,9\nb,0,8\nb,1,9\nb,2,3\n")
    assert text in popdesign(f"fit c.csv --model pure-death {flags}", status=status)[0]


def test_an_unconverged_fit_gives_no_forecast(popdesign, monkeypatch):
    best = commands._best_fit

    def unconverged(*arguments):
        result, *rest = best(*arguments)
        return replace(result, converged=False), *rest

    monkeypatch.setattr(commands, "_best_fit", unconverged)
    Path("c.csv").write_text("day,count\n0,40\n1,21\n2,9\n")
    assert "did not converge" in popdesign("forecast c.csv --model pure-death", status=2)[1]


def test_known_starts_among_seen_ones_are_counted():
    data = [Series([0, 1], [40, 17], first_exact=True), Series([0, 1], [20, 9])]
    [(_, text)] = commands.rows._counting_rows(fit("pure-death", data, p=0.8))
    assert "but is the known start of 1 series" in text
