"""Totals and codes for missed visits, which are no counts."""

import numpy as np
import pytest

from popdesign import InputError, Linear, read_counts, simulate
from popdesign.pipeline.counts.checks.codes import find_code
from popdesign.pipeline.counts.totals import total_series
from tests.support.counts import FILES, table
from tests.support.sites import EAST, SITES, YEARS, across, counts_of, long, sums, wide

pytestmark = pytest.mark.filterwarnings("error")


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
