"""Totals, codes for missed visits, and columns that are no populations or must not be dropped."""

import logging

import numpy as np
import pytest

from engine import InputError, Linear, simulate
from pipeline import read_counts
from pipeline.counts.checks.codes import find_code
from pipeline.counts.checks.totals import total_series
from tests.support.counts import FILES, table, text_of

pytestmark = pytest.mark.filterwarnings("error")
YEARS = range(2031, 2037)
SITES = {
    "East": [41, 44, 50, 49, 57, 60],
    "West": [120, 111, 104, 101, 90, 88],
    "Moor": [63, 71, 66, 75, 70, 82],
    "Fen": [35, 31, 38, 30, 36, 29],
}
EAST = SITES["East"]


def sums(*names):
    return np.sum([SITES[name] for name in names], axis=0).tolist()


def counts_of(counts):
    return {one.name: one.counts.tolist() for one in counts}


def wide(columns):
    return text_of(",".join(["year", *columns]), zip(YEARS, *columns.values(), strict=True))


def across(columns):
    header = ",".join(["site", *map(str, YEARS)])
    return text_of(header, ([name, *row] for name, row in columns.items()))


def long(columns):
    rows = ((x, *pair) for x, row in columns.items() for pair in zip(YEARS, row, strict=True))
    return text_of("site,year,count", rows)


def with_column(name, values):
    return wide({"count": EAST, name: values})


@pytest.mark.parametrize("layout", [wide, across, long])
@pytest.mark.parametrize(
    "columns",
    [
        SITES | {"Gesamt": sums(*SITES)},
        {"合計": sums(*SITES)} | SITES,
        SITES | {"Total": sums(*SITES)},
        SITES | {"mistyped": [*sums(*SITES)[:-1], 295]},
        SITES | {"unfinished": [*sums(*SITES)[:-1], "NA"]},
        {x: SITES[x] for x in ("East", "West")}
        | {"upland": sums("East", "West")}
        | {x: SITES[x] for x in ("Moor", "Fen")}
        | {"lowland": sums("Moor", "Fen"), "all": sums(*SITES)},
    ],
)
def test_a_total_is_known_by_its_sums(read, layout, columns):
    assert counts_of(read(layout(columns))) == SITES


@pytest.mark.parametrize("layout", [wide, across, long])
def test_a_total_is_one_without_some_parts_and_can_be_chosen(read, layout):
    text = layout(SITES | {"alle": sums(*SITES)})
    assert list(counts_of(read(text, exclude="East"))) == ["West", "Moor", "Fen"]
    assert counts_of(read(text, exclude=list(SITES))) == {"alle": sums(*SITES)}
    assert counts_of(read(text, only="alle")) == {"alle": sums(*SITES)}


def test_each_species_may_have_its_total(read):
    sites = {"a": ["East", "West"], "b": ["Moor", "Fen"]}
    rows = {
        f"{site},{x}": SITES[names[i]] for site, names in sites.items() for i, x in enumerate("xy")
    }
    rows |= {"alle,x": sums("East", "Moor"), "alle,y": sums("West", "Fen")}
    text = long(rows).replace("site,", "site,species,", 1)
    assert list(counts_of(read(text))) == ["a x", "a y", "b x", "b y"]


@pytest.mark.parametrize(
    "last",
    [
        "Summe,301,614",
        ",301,614",
        "Mean,50.2,102.3",
        "Total,301,614\nAverage,50,102",
        "out of date,301,526",
        f"{sum(YEARS)},301,614",
        "Counted by the wardens",
    ],
)
def test_rows_below_the_counts(read, last):
    expected = {"s1": EAST, "s2": SITES["West"]}
    assert counts_of(read(f"{wide(expected)}\n{last}")) == expected


@pytest.mark.parametrize("last", ["spring,30,61", ",50,102", "2037;62;85"])
def test_a_row_that_sums_nothing_is_refused(read, last):
    with pytest.raises(InputError, match="row 8: the time is"):
        read(wide({"s1": EAST, "s2": SITES["West"]}) + f"\n{last}")


def test_subtotals_between_the_rows(read):
    text = "site,year,count\n1,2001,5\n1,2002,7\n1,sum,12\n2,2001,3\n2,2002,8\n2,sum,11\n,all,23"
    assert counts_of(read(text)) == {"1": [5, 7], "2": [3, 8]}


@pytest.mark.parametrize("name", ["total-column.xlsx", "total-row.xlsx", "merged-site.xlsx"])
def test_files_of_two_sites(name):
    assert counts_of(read_counts(FILES / name)) == {x: SITES[x] for x in ("East", "West")}


def honest_series(random):
    """Growth from one founder or from many, small numbers with zeros, and peaks."""
    shape = random.choice([3, 4, 20]), random.choice([4, 10])
    start = np.full((shape[0], 1), random.choice([1, 30]))
    sizes = [start]
    for _ in range(shape[1] - 1):
        sizes.append(sizes[-1] + random.negative_binomial(sizes[-1], 0.6))
    peaks = np.exp(random.uniform(0.5, 1.2, shape) * (random.random(shape) < 0.1))
    return np.hstack(sizes), random.poisson(1, shape), random.poisson(20 * peaks)


def test_honest_counts_seldom_pass_for_totals_or_codes():
    random, alarms = np.random.default_rng(0), []
    for counts in (x for _ in range(200) for x in honest_series(random)):
        series, times = np.indices(counts.shape).reshape(2, -1)
        values = counts.ravel().astype(float)
        is_coded = find_code(series, times.astype(float), values) is not None
        alarms.append([is_coded, bool(total_series(series, times.astype(float), values, []))])
    assert (np.mean(alarms, axis=0) <= [0.01, 0.002]).all()


@pytest.mark.parametrize("layout", [wide, across, long])
@pytest.mark.parametrize(
    ("code", "scale"), [(999, 1), (9999, 1), (888, 1), (999, 1000), (0, 10), (-1, 1), ("ND", 1)]
)
def test_a_code_is_asked_about_and_then_missed(read, layout, code, scale):
    columns = {f"s{i}": [scale * x for x in row] for i, row in enumerate(SITES.values())}
    coded = {
        name: [code if k == i + 1 else x for k, x in enumerate(row)]
        for i, (name, row) in enumerate(columns.items())
    }
    with pytest.raises(InputError, match=f"row .*add --missing {code}"):
        read(layout(coded))
    counts = read(layout(coded), missing=code)
    expected = {name: [x for x in row if x != code] for name, row in coded.items()}
    assert (counts_of(counts), counts.missed) == (expected, 4)


def test_one_code_is_enough_and_may_be_a_true_count(read):
    text = wide({"count": [41, 44, 999, 49, 57, 60]})
    with pytest.raises(InputError, match=r"row 4: the count 999 stands out.* --missing none"):
        read(text)
    assert read(text, missing="none").series[0].counts[2] == 999
    assert read(wide({"count": [700, 850, 999, 1200, 1390, 1700]})).missed == 0
    assert read(wide({"count": [41, 44, 183, 49, 57, 60]})).missed == 0


@pytest.mark.parametrize("layout", [wide, across, long])
@pytest.mark.parametrize(
    ("first", "code"),
    [
        ([41, 44, 50, 49, 57, 9998], 9998),
        ([888, 44, 50, 49, 57, 60], 888),
        ([41, 44, 888, 888, 57, 60], 888),
        ([0, 0, 88888, 0, 0, 0], 88888),
        ([999] * 6, 999),
        ([88888] * 6, 88888),
        ([300, 310, 295, 305, 290, 0], 0),
        ([0, 310, 295, 305, 290, 300], 0),
    ],
)
def test_a_code_at_an_end_or_for_a_whole_series_or_of_any_digits(read, layout, first, code):
    columns = {"s1": first, "s2": SITES["Moor"], "s3": [20 * x for x in SITES["West"]]}
    with pytest.raises(InputError, match=f"add --missing {code}\\."):
        read(layout(columns))
    assert counts_of(read(layout(columns), missing="none")) == columns


def test_growth_over_a_long_gap_is_no_code(read):
    assert read("day,count\n0,50\n1,61\n2,75\n3,90\n20,2700").missed == 0
    assert read("hour,count\n0,100\n1,90\n2,82\n3,70\n4,60\n100,0").missed == 0


def test_round_elapsed_times_are_no_dates(read):
    assert read("time,count\n180000,5\n190000,7\n200000,9").series[0].times[0] == 180_000


def test_the_table_of_a_simulation_is_read_without_a_question(read):
    drawn = simulate(Linear(0.5, 0.3), [0, 1, 2, 3], x0=10, p=0.5, paths=3)
    assert list(counts_of(read_counts(drawn.to_dataframe())).values()) == drawn.counts.tolist()
    text = "series,time,count,size,notes\n1,0,9,9,\n1,1,4,11,\n1,2,8,14,rain"
    assert read(text).series[0].first_exact


def test_a_code_is_only_one_among_the_counts(read):
    counts = read("site,dose,day,count\n0,0,0,5\n0,0,1,0.0\n0,0,2,nd\n0,0,3,6", missing="0, ND")
    assert (table(counts), counts.series[0].labels["dose"]) == ({"0": [(0, 5), (3, 6)]}, "0")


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
    with pytest.raises(InputError, match=r"may matter: .* add --count-column count"):
        read(text)
    assert counts_of(read(text, exclude=name)) == {"count": EAST}
    assert not caplog.records or caplog.records[-1].levelno < logging.WARNING
    assert counts_of(read(text, count_column="count")) == {"count": EAST}
    assert f"may matter: {name}." in caplog.text


def test_the_question_on_the_count_warns_of_effort(read, caplog):
    with pytest.raises(InputError, match=r"one of birds.* change in effort"):
        read(wide({"birds": EAST, "effort": range(1, 7)}))
    read(wide({"A1": EAST, "A2": SITES["Fen"]}), only="A1")
    assert "may matter" not in caplog.text


def test_an_effort_is_no_density_though_large_counts_follow_it(read):
    with pytest.raises(InputError, match="may matter: nets"):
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
        ("rising-effort.csv", {}, {"count_column": "count"}, 6),
        ("reintroduction.csv", {}, {"count_column": "count"}, 1),
    ],
)
def test_files_that_need_a_question(name, flags, answer, series):
    with pytest.raises(InputError, match="--" + next(iter(answer)).replace("_", "-")):
        read_counts(FILES / name, **flags)
    assert len(read_counts(FILES / name, **flags, **answer).series) == series
