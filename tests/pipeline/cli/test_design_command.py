"""The design command's answer, and its sheet on the way to a fit."""

import csv
import datetime
import re
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popdesign import (
    Calendar,
    PureBirth,
    Series,
    fit,
    next_design,
    optimal_design,
    plot_design,
    read_counts,
    write_sheet,
)
from popdesign.engine.limits import PLAN_SECONDS
from popdesign.pipeline.counts.field_sheet import fit_options
from popdesign.pipeline.counts.visits import written

LARGE = "--model linear --x0 100 --method diffusion"
DATED = "design --lam 0.4 --n 2 --x0 5 --start-date 2027-03-01 --unit weeks --t-max 2027-04-12"


def rows_of(path):
    return list(csv.reader(Path(path).read_text().splitlines()))


def fill(path, counts, change=lambda cell: cell, delimiter=","):
    header, *rows = rows_of(path)
    for row, count in zip([row for row in rows if not row[2]], counts, strict=False):
        row[2] = count
    with open(path, "w", newline="", encoding="utf-8-sig") as stream:
        changed = ([row[0], change(row[1]), *row[2:]] for row in rows)
        csv.writer(stream, delimiter=delimiter).writerows([header, *changed])


def test_json_is_what_python_gives(popdesign):
    line = "design --lam 2 --p 0.9 --n 3 --compare 0.1,0.2,0.3 --target 0.1 --efficiency 0.9"
    answer, remarks = popdesign(f"{line} --wrong-by 1.5 --json")
    design = optimal_design(PureBirth(2), 3, p=0.9, compare=[0.1, 0.2, 0.3])
    assert answer["replicates"] == answer["fewest_replicates"] == 18
    assert answer["relative_errors"] == design.precision(18).relative_errors
    assert answer["gains"]["compared"] == vars(design.gains(18)["compared"])
    assert answer["windows"] == design.windows(0.9).tolist()
    assert answer["missed_visits"] == design.missed_visits().tolist()
    assert answer["wrong_guesses"] == [vars(guess) for guess in design.wrong_guesses(1.5)]
    assert answer["risks"] == vars(design.risks())
    assert (answer["cautions"], answer["left_out"], remarks) == ([], [], "")


def test_the_text_is_short_and_plain(popdesign):
    text, remarks = popdesign("design --lam 2 --p 0.1 --n 2 --replicates 10")
    assert len(text.splitlines()) < 16
    assert "replicates; you save" in text
    assert "warning: a time is repeated (1). This assumes independent recounts" in remarks
    assert "it needs 100% more replicates" in popdesign("design --lam 1e-6 --n 1 --compare 0.5")[0]
    assert "the gain is negligible" in popdesign("design --lam 2 --n 3")[0]
    assert "needs 4 visits" in popdesign("design --lam 2 --target 0.1 --replicates 16")[0]
    assert "not reached" in popdesign("design --lam 2 --target 0.1 --replicates 2 --n 2")[0]


def test_a_schedule_of_another_length_is_compared(popdesign):
    many = "--compare 0.2,0.4,0.6,0.8,1"
    assert "yours is better" in popdesign(f"design --lam 2 --n 1 {many}")[0]
    answer, _ = popdesign(f"design --lam 2 --target 0.1 --replicates 19 {many} --json")
    assert len(answer["times"]) == 2
    assert answer["gains"]["compared"]["replicates_saved"] < 0


@pytest.mark.parametrize(
    ("options", "is_exhaustive"),
    [
        ("--n 2 --p 0.9", True),
        ("--n 2 --step 0.25", True),
        ("--n 2 --fixed 0.5,1", True),
        ("--n 3 --fixed 0.5", False),
        ("--n 2 --x0 60 --method diffusion", False),
    ],
)
def test_the_answer_says_how_far_the_search_went(popdesign, options, is_exhaustive):
    line = f"design --lam 2 {options}"
    assert popdesign(f"{line} --json")[0]["exhaustive"] is is_exhaustive
    search = popdesign(line)[0].splitlines()[-1].split()
    assert search[:2] == ["search", "exhaustive:" if is_exhaustive else "not"]


def test_slow_parts_wait_to_be_asked_for(popdesign, monkeypatch):
    for part in PLAN_SECONDS:
        monkeypatch.setitem(PLAN_SECONDS, part, 0)
    assert "windows, missed visits, wrong guesses; add --full" in popdesign(DATED)[0]
    assert popdesign(f"{DATED} --json")[0]["windows"] is None
    assert popdesign(f"{DATED} --json --sheet s.csv")[0]["windows"]
    assert popdesign(f"{DATED} --json --full")[0]["left_out"] == []


@pytest.mark.parametrize("options", ["--start-date 2027-03-01", "--whole-days", "--unit hour"])
def test_a_study_with_a_unit_but_no_end_is_refused(popdesign, options):
    assert "--t-max" in popdesign(f"design --lam 1 --n 1 {options}", status=2)[1]
    assert popdesign(f"design --lam 1 --n 1 {options} --t-max 1")[1] == ""


def test_dates_in_and_out(popdesign):
    line = "design --lam 0.02 --n 3 --start-date 2027-03-01 --fixed 2027-03-20 --json"
    answer, _ = popdesign(f"{line} --allowed 2027-03-05,2027-05-01,92")
    assert answer["times"] == [19, 61, 92]
    assert answer["dates"] == ["2027-03-20", "2027-05-01", "2027-06-01"]
    assert answer["window_dates"][0] == ["2027-03-20", "2027-03-20"]


@given(
    ends=st.lists(st.floats(0.01, 400), min_size=3, max_size=3).map(sorted),
    unit=st.sampled_from(["minutes", "hours", "days", "years"]),
)
def test_written_windows_lie_within_the_true_ones(ends, unit):
    calendar, (low, time, high) = Calendar("2027-03-01", unit), ends
    _, [visit] = written(np.array([time]), np.array([[low, high]]), calendar)
    when, earliest, latest = map(datetime.datetime.fromisoformat, visit)
    first, last = calendar.dates([low, high])
    assert min(first, when) <= earliest <= when <= latest <= last
    assert calendar.times([when])[0] == pytest.approx(time, rel=0.05, abs=0.01)


@pytest.mark.parametrize(
    ("pattern", "delimiter"),
    [("%Y-%m-%d", ","), ("%d.%m.%Y", ";"), ("%m/%d/%y", ","), ("%d/%m/%Y 00:00", "\t")],
)
def test_a_dated_sheet_survives_a_spreadsheet(popdesign, caplog, pattern, delimiter):
    popdesign(f"{DATED} --allowed 2027-03-11,2027-04-12 --replicates 3 --sheet s.csv")
    fill(
        "s.csv", [9, 50, "", 61], lambda d: f"{datetime.date.fromisoformat(d):{pattern}}", delimiter
    )
    counts = read_counts("s.csv")
    assert [one.times.tolist() for one in counts] == [[0, 10 / 7, 6], [0, 6], [0]]
    assert [one.counts.tolist() for one in counts] == [[5, 9, 50], [5, 61], [5]]
    assert (counts.time_unit, counts.missed, caplog.text) == ("weeks", 3, "")


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("date..weeks.since.2027.03.01.", ("2027-03-01", "2027-03-15")),
        ("date (weeks since 2027-03-01)", ("46447", "46461")),
        ("date (weeks since 2027-03-01)", ("0", "2")),
    ],
)
def test_the_unit_survives_lost_formats(tmp_path, heading, times):
    (tmp_path / "s.csv").write_text("{},count\n{},3\n{},8\n".format(heading, *times))
    counts = read_counts(tmp_path / "s.csv")
    assert (counts.series[0].times.tolist(), counts.time_unit) == ([0, 2], "weeks")


def test_a_sheet_of_numbers_survives_decimal_commas(popdesign):
    answer, _ = popdesign("design --lam 0.05 --n 2 --t-max 40 --sheet s.csv --json")
    fill("s.csv", [3, 8], lambda time: time.replace(".", ","), ";")
    assert read_counts("s.csv").series[0].times == pytest.approx([0, *answer["times"]], rel=1e-5)


def test_a_sheet_saved_as_a_workbook(tmp_path):
    calendar, sheet = Calendar("2027-03-01 09:00", "months"), tmp_path / "s.csv"
    write_sheet(design := optimal_design(PureBirth(2), 2), sheet, calendar=calendar)
    book, (header, *rows) = openpyxl.Workbook(), rows_of(sheet)
    book.active.append(header)
    for row, count in zip(rows, [1, 3, 8], strict=True):
        book.active.append([1, datetime.datetime.fromisoformat(row[1]), count, *row[3:]])
    book.save(tmp_path / "s.xlsx")
    [series] = read_counts(tmp_path / "s.xlsx")
    assert series.times == pytest.approx([0, *design.times], abs=1e-4)


@pytest.mark.slow
def test_from_sheet_to_fit(popdesign):
    text, _ = popdesign(f"{DATED} --p 0.8 --whole-days --replicates 2 --sheet s.csv")
    command = text.rpartition("then: popdesign ")[2]
    assert "no count is filled in" in popdesign(command, status=2)[1]
    popdesign("simulate --lam 0.4 --p 0.8 --sheet s.csv --out made-up.csv")
    made_up, times = read_counts("made-up.csv"), read_counts("s.csv").visits[0]
    assert [one.times.tolist() for one in made_up] == [times, times]
    assert (made_up.time_unit, made_up.series[0].counts[0]) == ("weeks", 5)
    fill("s.csv", [20, 45])
    answer, remarks = popdesign(f"{command} --json")
    expected = fit(PureBirth, Series(times, [5, 20, 45], first_exact=True), p=0.8).estimates
    assert (answer["estimates"], remarks) == (pytest.approx(expected), "")
    assert answer["time_unit"] == "weeks"


def test_simulating_needs_a_sheet_of_one_plan(popdesign):
    Path("s.csv").write_text("series,time,count\n1,0,3\n1,1,\n2,0,3\n2,2,\n")
    assert "the same times" in popdesign("simulate --lam 1 --sheet s.csv", status=2)[1]
    assert "Leave out" in popdesign("simulate --lam 1 --sheet s.csv --x0 4", status=2)[1]


def test_only_a_blank_sheet_is_replaced(popdesign):
    popdesign("design --lam 2 --n 2 --sheet s.csv")
    popdesign("design --lam 2 --n 1 --sheet s.csv --unit hours --t-max 1")
    blank = Path("s.csv").read_text()
    assert [row[1:3] for row in rows_of("s.csv")] == [
        ["time (hours)", "count"],
        ["0", "1"],
        ["1", ""],
    ]
    for typed in (blank.replace("1,1,,", "1,1,0,"), blank.replace(",\n", ",rain\n"), "mine"):
        Path("s.csv").write_text(typed)
        assert "left alone" in popdesign("design --lam 2 --n 2 --sheet s.csv", status=2)[1]
        assert Path("s.csv").read_text() == typed


def test_the_picture(popdesign):
    design = optimal_design(PureBirth(2), 2, p=0.8, x0=4)
    above, below = plot_design(design).axes
    times, mean = above.lines[0].get_data()
    assert mean == pytest.approx(3.2 * np.exp(2 * times), rel=0.05)
    bars = [[bar.get_x(), bar.get_x() + bar.get_width()] for bar in below.patches]
    assert bars == pytest.approx(design.windows())
    popdesign(f"{DATED} --plot figures/plan.pdf")
    assert Path("figures/plan.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--n is missing"),
        ("--n 0", "n is 0"),
        ("--target 0.1", "no number of visits"),
        ("--target 10 --n 2", "0.1 for 10%"),
        ("--target 0.1 --n 2 --target-of mu", "unknown target 'mu'"),
        ("--target 0.1 --n 2 --p 0", "no number of replicates"),
        ("--target 0.5 --compare 0.5,2", "after t_max = 1"),
        ("--n 2 --p 0.5 --method approximation --compare 1", "the schedule to compare: "),
        ("--n 2 --target-of lam", "no --target"),
        ("--n 2 --efficiency 95", "0.95 for 95%"),
        ("--n 2 --replicates 0", "replicates is 0"),
        ("--n 2 --wrong-by 0.5", "above 1"),
        ("--n 2 --whole-days --step 2", "Keep one"),
        ("--n 2 --fixed 2027-03-01", "Add --start-date"),
        ("--n 2 --start-date 01/03/2027", "--start-date: '01/03/2027' is not a date"),
        ("--n 2 --start-date 2027-03-01 --fixed 2027-02-30", "--fixed: '2027-02-30' is not"),
        ("--n 2 --start-date 9999-12-01 --unit years --t-max 1", "beyond the calendar"),
        ("--n 2 --unit fortnights", "unknown time unit 'fortnights'"),
        ("--n 2 --unit h", "unknown time unit 'h'"),
        ("--n 2 --plot plan.doc", ".png"),
        ("--n 2 --sheet plan.xlsx", ".csv"),
        ("--n 2 --sheet plan.csv --replicates 100000", "fewer replicates"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(popdesign, tmp_path, options, message):
    out, err = popdesign(f"design --lam 2 {options}", status=2)
    assert message in err
    assert (out, err.count("\n"), list(tmp_path.iterdir())) == ("", 1, [])


@pytest.mark.parametrize(
    ("counting", "rows"), [("", 3), ("--p 0.5", 4), ("--observation poisson", 4)]
)
def test_a_simulation_begins_with_its_known_start(popdesign, counting, rows):
    popdesign(f"simulate --lam 1 --x0 50 --times 0,1,2 {counting}")
    _, first, *others = rows_of("simulation.csv")
    assert (first, 1 + len(others)) == (["1", "0.0", "50", "50"], rows)


def test_a_sheet_says_that_first_counts_which_agree_were_only_seen():
    pilot = fit("pure-death", Series([0, 1, 2], [40, 21, 9]), p=0.8, first_exact=False)
    assert fit_options(next_design(pilot, 1)).endswith("--first-count seen")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--lam 1 --n 1 --compare 1e-6", "it tells next to nothing"),
        (f"{LARGE} --lam 400 --param mu=1 --known mu --t-max 0.4 --wrong-by 4 --n 1", "not known"),
        (f"{LARGE} --lam 1 --param mu=1 --n 2", r"growth rate .* none"),
    ],
)
def test_words_stand_where_a_number_would_mislead(popdesign, flags, words):
    assert re.search(words, popdesign(f"design {flags}")[0])
