"""Columns that are no populations, or that must not be dropped."""

import logging

import numpy as np
import pytest

from popdesign import InputError, read_counts
from tests.support.counts import FILES, table, text_of
from tests.support.sites import EAST, SITES, YEARS, counts_of, sums, wide

pytestmark = pytest.mark.filterwarnings("error")


def with_column(name, values):
    return wide({"count": EAST, name: values})


@pytest.mark.parametrize(
    "columns",
    [
        {"Paare": SITES["West"], "Gänge": [3, 4, 4, 5, 6, 6]},
        {"vivantes": [400, 505, 628, 806, 1040, 1335], "mortes": [6, 61, 143, 220, 419, 766]},
        {"nidos": EAST, "trampas": [40] * 6},
        {"A1": EAST, "A2": SITES["Moor"], "Feuchte": SITES["Fen"]},
        {"nests": EAST, "volunteers": SITES["Fen"]},
        {"estimate": EAST, "lcl": [x - 8 for x in EAST], "ucl": [x + 11 for x in EAST]},
        {"q2.5": [x - 8 for x in EAST], "q50": EAST, "q97.5": [x + 11 for x in EAST]},
        {"new": EAST, "cumulative": np.cumsum(EAST).tolist()},
        {"m": EAST, "f": SITES["Fen"], "alle": [77, 78, 88, 81, 94, 92]},
        SITES | {"Moyenne": [x // 4 for x in sums(*SITES)]},
    ],
)
def test_columns_that_are_not_numbered_alike_are_asked_about(read, columns):
    with pytest.raises(InputError, match=r"--columns-are populations.* --count-column.* effort"):
        read(wide(columns))
    first = next(iter(columns))
    assert counts_of(read(wide(columns), count_column=first)) == {first: columns[first]}
    assert counts_of(read(wide(columns), only=first)) == {first: columns[first]}
    assert counts_of(read(wide(columns), columns_are="populations")) == columns


def test_columns_that_are_numbered_alike_are_populations(read):
    columns = {"pond 1": EAST, "pond 2": [900, 700, 400, 90, 20, 8]}
    assert counts_of(read(wide(columns))) == columns


@pytest.mark.parametrize(
    "second", [[x // 2 for x in EAST], [40] * 6, [4, 3, 5, 3, 4, 3], [90, 70, 50, 30, 20, 10]]
)
def test_a_total_does_not_make_populations_of_unlike_or_linked_columns(read, second):
    columns = {"live": EAST, "dead": second}
    for text in (
        wide(columns | {"all": np.add(EAST, second)}),
        f"{wide(columns)}\nall,{sum(EAST)},{sum(second)}",
    ):
        with pytest.raises(InputError, match="--columns-are populations"):
            read(text)


@pytest.mark.parametrize("column", ["sample", "temp", "who"])
def test_a_column_that_tells_repeated_times_apart_is_asked_about(read, column):
    rows = [("A", year, k, 5 + k) for year in (1, 2, 3) for k in (12, 14)]
    text = text_of(f"site,year,{column},count", rows)
    with pytest.raises(InputError, match=f"add --series-column site,{column}. If they are"):
        read(text)
    assert len(read(text, series_column=f"site,{column}").series) == 2
    assert len(read(text, series_column="site", count_column="count").series) == 1


def test_species_that_are_seen_now_and_then_are_no_recounts(read):
    rows = [("A", "JB", year, f"sp{year + k}", 5 + k) for year in range(6) for k in (0, 1)]
    with pytest.raises(InputError, match="differ in column 'Art'"):
        read(text_of("site,observer,year,Art,count", rows))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("työ", [4, 5, 5, 7, 8, 8]),
        ("observers", range(1, 7)),
        ("transects", [1, 2, 3, 4, 6, 7]),
        ("season_days", [10, 12, 15, 20, 22, 30]),
        ("wind_turbines", [10, 10, 10, 10, 10, 20]),
        ("total (hours)", [3, 7, 2, 6, 4, 4]),
        ("hours", [3, 4, 3, 4, 3, 4]),
        ("size", [1, 1, 1, 2, 2, 2]),
        ("dilution", [-2, -2, -3, -3, -4, -4]),
        ("dilution", ["1:100"] * 5 + ["1:1000"]),
        ("released", [0, 20, 0, 0, 15, 0]),
        ("released", ["", "", -20, "", "", ""]),
        ("released", [9, 11, 10, 12, 9, 10]),
        ("released", [10] * 6),
    ],
)
def test_a_quantity_is_not_dropped_unasked(read, caplog, name, values):
    text = with_column(name, values)
    flag = "--added-column released" if name == "released" else "--count-column count"
    with pytest.raises(InputError, match=f"may matter.* add {flag}"):
        read(text)
    assert counts_of(read(text, exclude=name)) == {"count": EAST}
    assert not caplog.records or caplog.records[-1].levelno < logging.WARNING
    if name == "released":
        with pytest.raises(InputError, match=flag):
            read(text, count_column="count")
    else:
        assert counts_of(read(text, count_column="count")) == {"count": EAST}
        assert f"may matter: {name}." in caplog.text


def test_the_question_on_the_count_warns_of_effort(read, caplog):
    with pytest.raises(InputError, match=r"one of birds.* change in effort"):
        read(wide({"birds": EAST, "effort": range(1, 7)}))
    read(wide({"A1": EAST, "A2": SITES["Fen"]}), only="A1")
    assert "may matter" not in caplog.text


def test_an_effort_is_no_density_though_large_counts_follow_it(read):
    with pytest.raises(InputError, match="--effort-column nets"):
        read("year,count,nets\n1,100210,1\n2,199800,2\n3,400900,4\n4,499100,5")


@pytest.mark.parametrize("name", ["method", "observer"])
def test_words_that_change_with_the_counts_are_asked_about(read, name):
    rows = zip(YEARS[:5], [31, 28, 33, 61, 57], "aaabb", strict=True)
    with pytest.raises(InputError, match=f"may matter: {name}"):
        read(text_of(f"year,count,{name}", rows))


@pytest.mark.parametrize("values", [[1, 3], ["foot", "air"]])
def test_a_column_that_the_counts_follow_is_asked_about(read, values):
    used = [0, 1, 1, 0, 1, 0, 0, 1, 1, 0]
    rows = [(2001 + i, 30 + 60 * k + i % 3, values[k]) for i, k in enumerate(used)]
    with pytest.raises(InputError, match="may matter: how"):
        read(text_of("year,count,how", rows))


def test_effort_across_the_top_is_asked_about(read):
    header = ",".join(["site", *(f"{x}{year}" for x in ("n", "km") for year in YEARS)])
    text = text_of(header, [["a", *EAST, 4, 5, 5, 7, 8, 8]])
    with pytest.raises(InputError, match=r"may matter: km.* --columns-are times"):
        read(text)
    assert counts_of(read(text, columns_are="times")) == {"a": EAST}


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("latitude", [51.73] * 6),
        ("sky", ["grey", "blue", "blue", "grey", "blue", "grey"]),
        ("ln", np.log(EAST).round(3)),
        ("lg", np.log10(np.add(EAST, 1)).round(2)),
        ("per ml", [10_000 * x for x in EAST]),
        ("density", [x / 8 for x in EAST]),
        ("remark", ["", "fog", "", "late", "", ""]),
    ],
)
def test_a_harmless_column_is_dropped(read, name, values):
    assert counts_of(read(with_column(name, values))) == {"count": EAST}


def test_numbers_of_rows_and_of_sites_are_dropped(read):
    rows = [(i, "ab"[i // 6], 90 + i // 6, YEARS[i % 6], EAST[i % 6]) for i in range(12)]
    assert counts_of(read(text_of("Nr,site,Höhe,year,count", rows))) == {"a": EAST, "b": EAST}


def test_the_parts_of_a_count_are_dropped(read):
    columns = {"m": EAST, "f": SITES["West"], "count": sums("East", "West")}
    assert counts_of(read(wide(columns))) == {"count": columns["count"]}


@pytest.mark.parametrize(
    ("name", "flags", "answer", "series"),
    [
        ("missing-code.csv", {}, {"missing": "999"}, 12),
        ("german.csv", {"time_column": "Jahr"}, {"count_column": "Brutpaare"}, 1),
        ("live-dead.csv", {}, {"count_column": "live"}, 1),
        ("taxon-column.csv", {}, {"series_column": "Site,Taxon"}, 3),
        ("rising-effort.csv", {}, {"effort_column": "effort_hours"}, 6),
        ("reintroduction.csv", {}, {"added_column": "released", "effort_column": "survey_days"}, 1),
    ],
)
def test_files_that_need_a_question(name, flags, answer, series):
    with pytest.raises(InputError, match="--" + next(iter(answer)).replace("_", "-")):
        read_counts(FILES / name, **flags)
    assert len(read_counts(FILES / name, **flags, **answer).series) == series


@pytest.mark.parametrize("counts", ["count", "newts"])
@pytest.mark.parametrize(("heading", "names"), [("pond", "ab"), ("Lake_ID", "12")])
def test_a_place_names_the_series_where_times_repeat(read, heading, names, counts):
    rows = [(name, year, 5 + year + k) for k, name in enumerate(names) for year in (1, 2)]
    found = table(read(text_of(f"{heading},year,{counts}", rows)))
    assert found == {names[0]: [(1, 6), (2, 7)], names[1]: [(1, 7), (2, 8)]}


@pytest.mark.parametrize("heading", ["who", "ponds", "pond depth"])
def test_any_other_single_column_may_mark_recounts(read, heading):
    rows = [(k, year, 5 + year + k) for k in (3, 4) for year in (1, 2)]
    with pytest.raises(InputError, match=f"differ in column '{heading}'.* --series-column none"):
        read(text_of(f"{heading},year,count", rows))


def test_the_counts_at_a_place_do_not_name_the_series(read):
    rows = [(1, 5, 9), (1, 6, 8), (2, 7, 11), (2, 8, 12)]
    assert list(table(read(text_of("year,site 1,site 2", rows)))) == ["site 1", "site 2"]
    with pytest.raises(InputError, match="--columns-are populations"):
        read(text_of("year,lake,river", rows))


def test_beside_dates_numbered_headings_are_populations(read):
    counts = read("outing,2001,2002,2003\n2020-04-01,1,2,3\n2020-04-02,4,5,6\n")
    assert [one.name for one in counts] == ["2001", "2002", "2003"]


def test_a_heading_with_an_unknown_unit_gives_no_calendar(read):
    counts = read("date (moons since 2019-01-01),count\n2020-01-01,1\n2020-01-03,2\n")
    assert (counts.time_unit, counts.origin.year) == ("days", 2020)


def test_elapsed_clock_times_may_repeat_the_dates(read):
    text = "date,elapsed,count\n2020-01-01 08:00,0:00,3\n2020-01-01 09:30,1:30,4\n"
    counts = read(text, time_column=["date", "elapsed"])
    assert (counts.time_unit, counts.series[0].times.tolist()) == ("hours", [0, 1.5])
