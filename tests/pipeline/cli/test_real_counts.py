"""Unknown starts, noisy counts, groups and the next design, through the commands and sweeps."""

import csv
import pickle
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import popdesign as package
from popdesign import (
    InputError,
    MMInf,
    PureBirth,
    PureDeath,
    fisher_information,
    optimal_design,
    read_counts,
    run_sweep,
)
from popdesign.pipeline.cli.fit import rows as fit_rows
from popdesign.sweeps.sweep import parse_sweep

pytestmark = pytest.mark.usefixtures("unsynced")
GROWING, DYING = ([20, 33, 52, 90], [20, 30, 55, 84]), ([20, 17, 13, 11], [20, 16, 15, 9])
TREATMENTS = "treatment,replicate,day,count\n" + "".join(
    f"{name},{i},{day},{count}\n"
    for name, rows in (("control", GROWING), ("drug", DYING))
    for i, row in enumerate(rows)
    for day, count in enumerate(row)
)


@pytest.mark.slow
def test_a_fit_names_the_column_and_by_fits_each_group(popdesign):
    Path("t.csv").write_text(TREATMENTS)
    assert "--by treatment" in popdesign("fit t.csv --model linear --noise none")[1]
    answer, _ = popdesign("fit t.csv --model linear --by treatment --json")
    alone, _ = popdesign("fit t.csv --model linear --exclude treatment=control --json")
    assert [group["group"] for group in answer["groups"]] == ["control", "drug"]
    assert answer["groups"][1]["estimates"] == alone["estimates"]
    assert (answer["test"]["df"], answer["test"]["p_value"] < 1e-5) == (2, True)
    assert Path(answer["figures"][0]).exists()
    assert "one --model" in popdesign("fit t.csv --by treatment --intervals", 2)[1]


@pytest.mark.slow
def test_groups_are_the_same_on_workers(popdesign):
    Path("t.csv").write_text(TREATMENTS)
    here, there = (
        popdesign(f"fit t.csv --model linear --by series {x}")[0] for x in ("", "--workers 2")
    )
    assert here == there
    assert "the groups differ" in here


def test_several_models_are_ranked(popdesign):
    line = "fit black-robin --model linear --model pure-birth --model ricker --known c=1"
    answer, remarks = popdesign(f"{line} --json")
    assert [one["model"] for one in answer["models"]] == ["ricker", "linear", "pure-birth"]
    assert answer["aic"] == answer["models"][0]["aic"] < answer["models"][1]["aic"]
    assert "pure-birth: not fitted" in remarks
    assert "model ricker with c=1" in popdesign("fit black-robin --model logistic", 2)[1]


def test_estimates_are_printed_before_the_figure_is_drawn(popdesign, monkeypatch, capsys):
    printed = []
    monkeypatch.setattr(
        fit_rows, "figures", lambda *_: printed.append(capsys.readouterr().out) or {}
    )
    Path("c.csv").write_text("year,count\n2001,28000\n2002,45000\n2003,69000\n2004,35000\n")
    popdesign("fit c.csv --model linear")
    assert "per year" in printed[0]
    assert "not determined" in printed[0]


def test_a_series_that_cannot_be_fitted_names_the_option(popdesign):
    Path("w.csv").write_text("hour,A1,B1\n0,2,210\n12,0,290\n24,1,402\n")
    assert "--exclude A1" in popdesign("fit w.csv --model linear", 2)[1]
    assert popdesign("fit w.csv --exclude A1 --since 12 --json")[0]["series"] == ["B1"]


def test_destructive_sampling_shares_one_panel(popdesign):
    Path("d.csv").write_text("day,count\n0,20\n0,20\n1,12\n1,14\n2,7\n2,9\n")
    assert "--destructive" in popdesign("fit d.csv --model pure-death --noise none", 2)[1]
    result = package.fit("pure-death", read_counts("d.csv", destructive=True))
    assert (
        popdesign("fit d.csv --model pure-death --destructive --json")[0]["estimates"]
        == result.estimates
    )
    counts, residuals = package.plot_fit(result).axes
    assert counts.get_title() == "4 series"
    np.testing.assert_array_equal(residuals.lines[-1].get_ydata(), np.concatenate(result.residuals))


def test_fit_takes_a_frame_and_a_name():
    frame = pd.DataFrame({"year": range(4), "count": DYING[0]})
    expected = package.fit(PureDeath, package.Series(range(4), DYING[0])).estimates
    for data in (frame, frame.set_index("year").to_xarray()):
        assert package.fit(model="Pure_Death", data=data).estimates == expected
    assert pickle.loads(pickle.dumps(package.fit)) is package.fit


@pytest.mark.slow
@pytest.mark.parametrize(
    "laws",
    [
        "--initial poisson --x0 7.5",
        "--initial poisson --x0 7.5 --estimate x0 --p 0.7",
        "--observation negative-binomial --dispersion 0.05 --x0 9",
    ],
)
def test_a_sheet_gives_the_fit_that_its_design_promised(popdesign, laws):
    model = "--model pure-death --param mu=0.4"
    out, _ = popdesign(f"design {model} {laws} --n 2 --t-max 3 --replicates 150 --sheet s.csv")
    plan, _ = popdesign(f"design {model} {laws} --n 2 --t-max 3 --replicates 150 --json")
    truth = laws.replace("--estimate x0", "").replace("--x0 9", "")
    popdesign(f"simulate {model} {truth} --sheet s.csv --out c.csv")
    found, _ = popdesign(out.partition("then: popdesign")[2].replace("s.csv", "c.csv") + " --json")
    for name in plan["parameters"]:
        error = plan["standard_errors"][name]
        assert found["standard_errors"][name] == pytest.approx(error, rel=0.2)
        assert found["estimates"][name] == pytest.approx(plan["values"][name], abs=3.5 * error)
    assert list(found["estimates"]) == plan["parameters"]


@pytest.mark.slow
def test_the_sheet_after_dated_counts_holds_them_and_keeps_names_as_text(popdesign):
    rows = [
        f"{name},2027-03-{1 + 7 * i:02},{y}"
        for name, row in zip(("=a", "b"), DYING, strict=True)
        for i, y in enumerate(row)
    ]
    Path("c.csv").write_text("\n".join(["site,date,count", *rows]))
    line = "design --after c.csv --model pure-death --n 2 --t-max 2027-06-01 --whole-days"
    plan, _ = popdesign(f"{line} --sheet s.csv --json")
    before, after = (
        popdesign(f"fit {name} --model pure-death --json")[0] for name in ("c.csv", "s.csv")
    )
    assert plan["estimates"] == before["estimates"] == pytest.approx(after["estimates"])
    assert plan["standard_errors"]["mu"] < plan["standard_errors_so_far"]["mu"]
    assert plan["standard_errors_so_far"]["mu"] == pytest.approx(before["standard_errors"]["mu"])
    assert plan["dates"] == [str(date(2027, 3, 22) + timedelta(t)) for t in plan["times"]]
    written = list(csv.reader(Path("s.csv").read_text().splitlines()))
    assert [row[:3] for row in written[-4:-2]] == [["'=a", day, ""] for day in plan["dates"]]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--after c.csv --pilot c.csv", "Keep one"),
        ("--param mu=1 --robust", "--robust is for earlier counts"),
        ("--after c.csv --param mu=1", "--known mu=1"),
        ("--after c.csv --known mu", "Write mu=VALUE"),
        ("--after dated.csv --start-date 2027-03-01", "Leave out --start-date"),
        ("--after c.csv --destructive", "Use --pilot"),
        ("--param mu=1 --criterion ED --prior x0=uniform(2,5)", "--initial poisson"),
        ("--after c.csv --x0 4", "present sizes"),
        ("--after c.csv --replicates 4", "Leave it out"),
    ],
)
def test_flags_that_do_not_go_with_earlier_counts(popdesign, flags, message):
    Path("c.csv").write_text("t,count\n0,20\n1,15\n")
    Path("dated.csv").write_text("date,count\n2027-03-01,20\n2027-03-02,15\n")
    assert message in popdesign(f"design --model pure-death --n 2 {flags}", 2)[1]


@pytest.mark.parametrize(
    "flags",
    [
        "--initial poisson --prior x0=uniform(2,6)",
        "--x0 4 --observation negative-binomial --prior dispersion=uniform(0.1,0.3)",
    ],
)
def test_priors_on_the_start_and_the_dispersion(popdesign, flags):
    line = f"design --model pure-death --param mu=0.4 --n 1 --t-max 9 --criterion ElogD {flags}"
    robust, _ = popdesign(f"{line} --json")
    assert robust["value"] == pytest.approx(np.log(robust["matrix"][0][0]), abs=0.1)


@pytest.mark.slow
def test_sweeps_take_the_distributions(bench, client, monkeypatch):
    monkeypatch.chdir(bench.folder)
    laws = "initial: poisson\nobservation: negative-binomial\n"
    grid = "grid: {n: 2, lam: 1, t_max: [1, 2], x0: 1.5, dispersion: [0.1, 0.3], p: 0.5}"
    options = {"x0": 1.5, "p": 0.5, "initial": "poisson", "observation": "negative-binomial"}

    def cell(text):
        results = run_sweep(
            bench.write(f"{text}\n{laws}{grid}", f"{text[6:10]}.yaml"), client=client
        )
        return results.sel(t_max=2, dispersion=0.3).squeeze()

    found = cell("kind: fisher\nschedule: equal\nestimate: [x0]")
    expected = fisher_information(PureBirth(1), [1, 2], dispersion=0.3, estimate="x0", **options)
    np.testing.assert_allclose(found.matrix, expected.matrix, rtol=1e-3)
    best = optimal_design(PureBirth(1), 2, 2, dispersion=0.3, **options)
    assert cell("kind: design").value == pytest.approx(best.value, rel=5e-3)
    assert cell("kind: simulate\npaths: 4000").count_mean[-1] == pytest.approx(
        0.75 * np.e**2, rel=0.1
    )
    for text, message in [
        (f"kind: design\n{grid}", "x0 is 1.5"),
        (f"kind: design\n{laws}grid: {{n: 2, lam: 1}}", "dispersion .* is missing"),
        ("kind: design\ngrid: {n: 2, lam: 1, dispersion: 1}", "binomial counts have none"),
    ]:
        with pytest.raises(InputError, match=message):
            parse_sweep(text, Path("s.yaml"))


@pytest.mark.slow
def test_a_study_estimates_the_start(bench, client, monkeypatch):
    monkeypatch.chdir(bench.folder)
    text = """kind: study
model: mm-inf
initial: poisson
estimate: [x0]
known: [mu]
designs: {mine: [0, 0.5, 1]}
populations: 30
replicates: 30
area: false
grid: {n: 3, lam: 2, mu: 0.5, x0: 2.5, p: 0.7, t_max: 2}"""
    study = run_sweep(bench.write(text), client=client).squeeze()
    options = {"x0": 2.5, "p": 0.7, "initial": "poisson", "estimate": "x0", "known": "mu"}
    matrix = fisher_information(MMInf(2, 0.5), [0, 1, 2], **options).matrix
    assert study.parameter.values.tolist() == ["lam", "x0"]
    np.testing.assert_allclose(study.rmse, np.sqrt(np.diag(np.linalg.inv(30 * matrix))), rtol=0.35)


@pytest.mark.parametrize(
    ("flags", "verdict"),
    [
        ("--n 1 --target 0.5", "is reached"),
        ("--n 1 --target 0.01", "is not reached"),
        ("--target 0.5", "needs 1 visit"),
    ],
)
def test_a_target_for_the_same_populations_names_no_replicates(popdesign, flags, verdict):
    Path("c.csv").write_text("t,count\n0,20\n1,15\n")
    out, _ = popdesign(f"design --after c.csv --model pure-death {flags}")
    assert f"for every unknown {verdict}\n" in out


def test_the_fit_of_a_pilot_takes_the_dispersion_as_known(popdesign):
    Path("c.csv").write_text("t,count\n0,8\n1,5\n2,3\n")
    shared = "--model pure-death --observation negative-binomial --first-count exact --json"
    plan, _ = popdesign(f"design --pilot c.csv --n 1 --dispersion 20 {shared}")
    found, _ = popdesign(f"fit c.csv --known dispersion=20 {shared}")
    assert plan["estimates"] == pytest.approx(found["estimates"])
