import codecs
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popdesign import InputError
from popdesign.sweeps.sweep import load_sweeps, parse_sweep, study_names

CLEAN = "kind: design\nrtol: 0.000001\ngrid:\n  n: [2, 3]\n  lam: [0.5, 2]\n  p: 0.9\n"


def read(text):
    return parse_sweep(text, Path("s.yaml"))


def axis(values):
    return read(f"kind: design\ngrid: {{n: 2, lam: {values}}}").grid.axes["lam"].tolist()


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", " \t\n").encode(),
        CLEAN.replace(" ", "\u00a0").encode(),
        CLEAN.upper().encode(),
        CLEAN.replace("0.000001", "1e-6").encode(),
        CLEAN.replace("lam", "λ").encode(),
        CLEAN.replace("lam", "Lambda").encode(),
        CLEAN.replace("[0.5, 2]", "[2.0, '.5', 2]").encode(),
        ("# café\n" + CLEAN).encode("cp1252"),
    ],
)
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "s.yaml").write_bytes(data)
    [sweep], clean = load_sweeps(tmp_path / "s.yaml"), read(CLEAN)
    assert sweep.kind == clean.kind
    np.testing.assert_equal(sweep.grid.axes, clean.grid.axes)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.9", "1.5", "line 6, grid.p: p is 1.5, .* from 0 to 1"),
        ("0.9", ".nan", "grid.p: p is '.nan'"),
        ("0.9", "NaN", "grid.p: p is 'NaN'"),
        ("0.9", "yes", "p is 'yes'"),
        ("0.9", "", "p has no values"),
        ("0.9", "[]", "p has no values"),
        ("0.9", "[[1]]", r"p is \['1'\]"),
        ("0.9", "[0,5]", "two values, 0 and 5, not 0.5.* point"),
        ("0.9", "0,5", "p is '0,5'.* point"),
        ("0.9", "0.5, 0.6", "list in brackets"),
        ("0.9", "{start: 0,1, stop: 1, step: 1}", "point"),
        ("0.9", "{start: 0, stop: 1}", "one of step and num"),
        ("0.9", "{start: 1, stop: 0, num: 3}", "smaller first"),
        ("0.9", "{start: 0, stop: 1, step: 0}", "step is 0"),
        ("0.9", "{start: 0, stop: 1, num: 3, scale: log}", "above 0"),
        ("0.9", "{start: 0, stop: 1, step: 1e-300}", "limit for an axis is 10,000,000"),
        (
            "0.9",
            "{start: 0, stop: 1, num: 3000}\n  x0: {start: 1, stop: 30000, step: 1}",
            "360,000,000 cells",
        ),
        ("0.9", "!!python/name:os.system ''", "tag"),
        ("0.9", "&a [*a]", "refers to itself"),
        ("0.5, 2", "1,05", "not 1.05"),
        ("0.5, 2", "-1", "line 5, grid.lam: lam is -1"),
        ("0.5, 2", "1:30", "lam is '1:30'"),
        ("0.5, 2", "1, 40", "at n=2, lam=40.* would need"),
        ("2, 3", "2.5", "whole number"),
        ("[2, 3]", "{start: 1, stop: 2, num: 3}", "n is 1.5"),
        ("  lam", "  lamda", "Did you mean 'lam'"),
        ("  lam: [0.5, 2]\n", "", r"lam \(the birth rate\) is missing"),
        ("  p", "  lam", "already given on line 5"),
        ("  p", "  λ", "already given on line 5"),
        ("  p", "p", "Move it under 'grid'"),
        ("  p", "\tp", "line 6: not valid YAML.* tabs"),
        ("2, 3]", "2, 3", "not valid YAML"),
        ("design", "desing", "Did you mean 'design'"),
        ("kind: design", "", "kind is missing"),
        ("rtol", "rtoll", "Did you mean 'rtol'"),
        ("rtol", "width", "unknown setting for kind 'design'"),
        ("0.000001", "-1", "line 2, rtol: rtol is -1"),
        ("0.000001", "", "rtol has no value"),
        ("rtol: 0.000001", "model: pure_brith", "Did you mean 'pure-birth'"),
        ("rtol: 0.000001", "method: approximation", "at n=3.* is for n = 2"),
        ("rtol: 0.000001", "min_gap: 0.4", "at n=3.* do not fit"),
        ("rtol: 0.000001", "min_gap: soon", "min_gap is 'soon'"),
        ("design", "fisher\nschedule: nothing", "unknown schedule"),
        ("design", "fisher\nschedule: [0.5, 1]", "n is 3, but 2 times"),
        ("design", "fisher\nschedule: [0.5, 2]", "fraction of t_max"),
        ("design", "fisher\nschedule: eqaul", "Did you mean 'equal'"),
        ("design", "drops", "unknown key 'p'"),
        (CLEAN, "", "is empty"),
        (CLEAN, "- 1", "key: value"),
        (CLEAN, "\x01\x02\x03", "not a text file"),
    ],
)
def test_bad_files_say_where_and_what(old, new, message):
    with pytest.raises(InputError, match=rf"^s\.yaml.*{message}"):
        read(CLEAN.replace(old, new))


@given(
    position=st.integers(0, len(CLEAN)),
    cut=st.integers(0, 6),
    text=st.text("[]{}:,-&*!#\n '0e.", max_size=4),
)
def test_any_slip_of_the_hand_is_read_or_refused_in_one_line(position, cut, text):
    try:
        outcome = f"s.yaml is a {read(CLEAN[:position] + text + CLEAN[position + cut :]).kind.name}"
    except InputError as error:
        outcome = str(error)
    assert outcome.startswith("s.yaml")
    assert "\n" not in outcome


def test_a_comma_that_may_be_a_decimal_point_is_pointed_out(caplog):
    assert axis("[1,2,3]") == [1, 2, 3]
    assert axis("[0.5,1]") == [0.5, 1]
    assert not caplog.text
    assert axis("[1,5]") == [1, 5]
    assert "two values, 1 and 5, not 1.5" in caplog.text


def test_ranges_hold_the_decimals_that_a_person_means(caplog):
    hundredths = [i / 100 for i in range(1, 101)]
    assert axis("{start: 0.01, stop: 1, step: 0.01}") == hundredths
    assert axis("{start: 0.01, stop: 1, num: 100}") == hundredths
    assert axis("{start: 1e-3, stop: 10, num: 5, scale: log}") == [0.001, 0.01, 0.1, 1, 10]
    assert axis("[7, {start: 1, stop: 2, step: 1}, 010]") == [1, 2, 7, 10]
    assert axis("{start: 1, stop: 2, step: 0.4}") == [1, 1.4, 1.8]
    assert "short of stop" in caplog.text


def test_a_union_covers_its_blocks_only():
    grid = read("kind: design\ngrid:\n- {n: 2, lam: [1, 3]}\n- {n: 3, lam: [1, 2]}").grid
    assert list(grid.axes) == ["n", "lam", "p", "t_max", "x0"]
    assert (grid.costs(grid.axes).squeeze() > 0).tolist() == [
        [True, False, True],
        [True, True, False],
    ]


@pytest.mark.parametrize("name", study_names())
def test_bundled_studies_load(name):
    assert all(sweep.name.startswith(name) for sweep in load_sweeps(name))


def test_missing_files_get_a_suggestion(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'quickstart'"):
        load_sweeps("quikstart")
    with pytest.raises(InputError, match=r"holds no \.yaml"):
        load_sweeps(tmp_path)
