"""Each layout that people keep counts in gives the same series, or a question."""

import datetime
import logging

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popdesign import InputError, read_counts
from tests.support.counts import HOURS, ONE, TWO, table

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "content",
    [
        '"year" "count"\n"1" 2001 14\n"2" 2002 17\n"3" 2003 15\n',
        '"year" "count" "observer"\n"1" 2001 14 "A"\n"2" 2002 17 "A"\n"3" 2003 15 "B"\n',
        '"year","count"\n"4",2001,14\n"7",2002,17\n"9",2003,15\n',
        "year,count,who\n1,2001,14,A\n2,2002,17,A\n3,2003,15,B\n",
        "year\tvoles\r\n1\t2001\t14\r\n2\t2002\t17\r\n3\t2003\t15\r\n",
        "  year count \n1 2001    14 \n2 2002    17 \n3 2003    15 \n4 2004    NA \n",
        '"count"\n"2001" 14\n"2002" 17\n"2003" 15\n',
        ",voles\n2001,14\n2002,17\n2003,15\n",
        "year count\n2001 14 wet\n2002 17 dry\n2003 15 wet\n",
        "year count note\n2001 14\n2002 17 dry\n2003 15\n2004\n",
    ],
)
def test_row_names_are_no_times(read, content):
    assert list(table(read(content)).values()) == [ONE]


def test_commas_within_numbers_are_no_row_names(read):
    with pytest.raises(InputError, match="column 3 has a number but no name"):
        read("year,count\n2001,1,200\n2002,1,350\n2003,2,100\n")


@given(
    st.lists(st.lists(st.none() | st.integers(0, 9999), min_size=3, max_size=3), min_size=2),
    st.sampled_from("<>^"),
)
def test_gaps_in_aligned_columns_stay_in_their_column(tmp_path_factory, rows, side):
    lines = [["year", "north", "mid", "south"], [1999, 1, 2, 3]]
    lines += [[2000 + i, *("" if x is None else x for x in row)] for i, row in enumerate(rows)]
    path = tmp_path_factory.getbasetemp() / "aligned.txt"
    path.write_text("\n".join("".join(f"{x:{side}7}" for x in line) for line in lines))
    counts = read_counts(path, count_column=lines[0][1:], missing="none")
    for i, found in enumerate(table(counts).values(), 1):
        assert found == [(line[0], line[i]) for line in lines[1:] if line[i] != ""]


def test_a_short_row_that_could_go_either_way_is_refused(read):
    with pytest.raises(InputError, match=r"row 3: has 2 cells for 3 columns.* Write NA"):
        read("year north south\n2001 12 30\n2002 28\n2003 14 35\n")


@pytest.mark.parametrize(
    "header",
    [
        "site,2001,2002,2003",
        "Year,2001,2002,2003",
        ",2001,2002,2003",
        "Survey of voles\n\npond,2001.0,2002.0,2003.0",
        "site,y2001,y2002,y2003",
        "site,X2001,X2002,X2003",
        "name,count_2001,count_2002,count_2003",
        "site,Year 2001,Year 2002,Year 2003",
    ],
)
def test_years_across_the_top(read, header):
    counts = read(f"{header}\nnorth,14,17,15\nsouth,30,,35\n")
    assert (table(counts), counts.time_unit, counts.missed) == (TWO, "years", 1)


@pytest.mark.parametrize(
    ("content", "names", "times", "unit"),
    [
        ("Year,2001,2002\n1,5,6\n2,7,8", ["1", "2"], [2001, 2002], "years"),
        (
            "lat,site,y2001,y2002,total\n5.5,a,5,6,11\n6.5,b,7,8,15",
            ["a", "b"],
            [2001, 2002],
            "years",
        ),
        ("site,bird,2002,2001\na,x,6,5\na,y,8,7", ["a x", "a y"], [2001, 2002], "years"),
        ("2001,2002\n5,6\n7,8", ["row 2", "row 3"], [2001, 2002], "years"),
        ("well,0h,24h\nA1,5,6\nA2,7,8", ["A1", "A2"], [0, 24], "hours"),
        ("well,0,24\nA1,5,6\nA2,7,8", ["A1", "A2"], [0, 24], None),
        ("hour,0,24\nA1,5,6\nA2,7,8", ["A1", "A2"], [0, 24], "hours"),
        ("tank,day 0,day 7\n1,5,6\n2,7,8", ["1", "2"], [0, 7], "days"),
        ("site,2020-04-03,2020-04-17\na,5,6\nb,7,8", ["a", "b"], [0, 14], "days"),
        ("site,X2020.04.03,X2020.04.17\na,5,6\nb,7,8", ["a", "b"], [0, 14], "days"),
        (
            "site,effort2001,effort2002,n2001,n2002\na,1,1,5,6\nb,2,2,7,8",
            ["a", "b"],
            [2001, 2002],
            "years",
        ),
        ("site,season1visit1,season2visit1,veg\na,5,6,2.4\nb,7,8,1.1", ["a", "b"], [1, 2], None),
        # These headings name series.
        ("year,1,2\n2001,5,7\n2002,6,8", ["1", "2"], [2001, 2002], "years"),
        ("day,2001,2002\n1,5,7\n2,6,8", ["2001", "2002"], [1, 2], "days"),
        ("Time_h,D1,D2\n0,5,7\n24,6,8", ["D1", "D2"], [0, 24], "hours"),
    ],
)
def test_which_way_the_times_run(read, content, names, times, unit):
    counts = read(content)
    assert [(one.name, one.times.tolist(), one.counts.tolist()) for one in counts] == [
        (names[0], times, [5, 6]),
        (names[1], times, [7, 8]),
    ]
    assert counts.time_unit == unit


@pytest.mark.parametrize(
    "content",
    [
        "year,count1,count2\n2001,8,10\n2002,11,9",
        "year,Visit 1,Visit 2,sky\n2001,8,10,grey\n2002,11,9,blue",
        "site,year,y.1,y.2,y.3\na,2001,8,10,NA\na,2002,11,NA,9",
        "year,count,count.1\n2001,8,10\n2002,11,9",
        "year,observer,count\n2001,A,8\n2001,B,10\n2002,A,11\n2002,B,9",
        "site,visit,year,count\na,1,2001,8\na,2,2001,10\na,1,2002,11\na,2,2002,9",
        "site,site_id,visit,year,count\na,x7,1,2001,8\na,x7,2,2001,10\n"
        "a,x7,1,2002,11\na,x7,2,2002,9",
        "site,2001_1,2001_2,2002_1,2002_2\na,8,10,11,9",
        "site,y2001visit1,y2001visit2,y2002_visit1,y2002_visit2\na,8,10,11,9",
        "site,2001,2001,2002,2002\na,8,10,11,9",
        "site,visit,2001,2002\na,1,8,11\na,2,10,9",
    ],
)
def test_recounts_are_one_population(read, content):
    expected = [(2001, 8), (2001, 10), (2002, 11), (2002, 9)]
    assert list(table(read(content)).values()) == [expected]


@pytest.mark.parametrize(
    "header",
    ["dose,replicate,day,count", "temp,well,day,cells", "line,rep,day,n", "strain,flask,day,count"],
)
@pytest.mark.parametrize("levels", [(0, 10), ("wt", "mutant")])
def test_several_columns_name_a_series(read, header, levels):
    if header.startswith("temp") and levels[0] == "wt":
        header = header.replace("temp", "genotype")
    rows = [
        f"{a},{b},{t},{20 + t * (b + 7 * i)}"
        for i, a in enumerate(levels)
        for b in (1, 2)
        for t in range(3)
    ]
    counts = read("\n".join([header, *rows]))
    assert [one.name for one in counts] == [f"{a} {b}" for a in levels for b in (1, 2)]
    assert [one.counts[-1] for one in counts] == [22, 24, 36, 38]
    assert counts.series[-1].labels[header.partition(",")[0]] == str(levels[1])


def test_no_column_is_dropped_without_a_word(read, caplog):
    caplog.set_level(logging.INFO, "popdesign")
    read("site,year,count,rain,sky\na,2001,5,610,grey\na,2002,6,540,blue", count_column="count")
    assert "not used: rain, sky" in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        "time,count\n0:00:00,20\n8:00:00,27\n32:00:00,36",
        "Elapsed,count\n00:00,20\n08:00,27\n32:00,36",
        'time,count\n0:00:00,20\n8:00:00,27\n"1 day, 8:00:00",36',
        "Time_h,Cell.count\n0,20\n8,27\n32,36",
        "Time_h,cells\n[h],-\n0,20\n8,27\n32,36",
        "Time (h),count\n0,20\n8,27\n32,36",
        "t [hrs],count\n0,20\n8,27\n32,36",
        "hours since feeding,count\n0,20\n8,27\n32,36",
        "day,hour,count\n0,0,20\n0,8,27\n1,8,36",
        "day,time,count\n0,12:00 am,20\n0,8:00 am,27\n1,8:00 AM,36",
        "Date Time\tElapsed\tA1\n2024-05-06 09:00\t1\t20\n2024-05-06 17:00\t9\t27\n"
        "2024-05-07 17:00\t33\t36",
        "date,time,hours,count\n2024-05-06,09:00,0,20\n2024-05-06,17:00,8,27\n2024-05-07,17:00,32,36",
    ],
)
def test_times_in_hours(read, content):
    counts = read(content)
    [found] = table(counts).values()
    assert (np.round(found, 9).tolist(), counts.time_unit) == (np.array(HOURS).tolist(), "hours")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("year,month,count\n2001,4,5\n2001,10,6", {}),
        ("Month,Year,count\nApril,2001,5\nOct,2001,6", {}),
        ("count,day,month,year\n5,1,4,2001\n6,1,10,2001", {}),
        ("year,month,day,hour,count\n2001,4,1,0,5\n2001,10,1,0,6", {}),
        ("date,year,count\n2001-04-01,2001,5\n2001-10-01,2001,6", {}),
        ("date,day,count\n2001-04-01,1,5\n2001-10-01,184,6", {}),
        ("year,doy,count\n2001,91,5\n2001,274,6", {"time_column": "year,doy"}),
    ],
)
def test_split_dates(read, content, options):
    counts = read(content, **options)
    assert table(counts) == {"count": [(0, 5), (183, 6)]}
    assert (counts.origin, counts.time_unit) == (datetime.datetime(2001, 4, 1), "days")


def test_a_workbook_with_durations_and_dates_across(tmp_path):
    for rows in (
        [["time", "count"], *([datetime.timedelta(hours=t), y] for t, y in HOURS)],
        [
            [
                "well",
                *(datetime.datetime(2020, 1, 1) + datetime.timedelta(hours=t) for t, _ in HOURS),
            ],
            ["A1", *(y for _, y in HOURS)],
        ],
    ):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / "c.xlsx")
        assert list(table(read_counts(tmp_path / "c.xlsx", time_unit="hours")).values()) == [HOURS]


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (
            "year,voles,rain_mm\n1,5,610\n2,6,540",
            "one of voles. Column 'rain_mm'",
            {"count_column": "voles"},
            {"voles": [(1, 5), (2, 6)]},
        ),
        (
            "year,a,b,mean temp\n1,5,7,9\n2,6,8,8",
            "one of a, b.",
            {"count_column": "a, b"},
            {"a": [(1, 5), (2, 6)], "b": [(1, 7), (2, 8)]},
        ),
        (
            "year,a,index\n1,5,0.51\n2,6,0.7",
            "Column 'index'",
            {"count_column": "a"},
            {"a": [(1, 5), (2, 6)]},
        ),
        (
            "site,y.1,y.2,elev\na,5,6,9",
            "--columns-are times",
            {"columns_are": "times"},
            {"a": [(1, 5), (2, 6)]},
        ),
        (
            "year,a,total\n1,5,5\n2,6,6",
            "Column 'total'",
            {"exclude": "total"},
            {"a": [(1, 5), (2, 6)]},
        ),
        (
            "site,year,am,pm\na,1,5,6",
            "--columns-are recounts",
            {"columns_are": "recounts"},
            {"a": [(1, 5), (1, 6)]},
        ),
        (
            "site,year,vole,mouse\na,1,5,6",
            "--count-column",
            {"count_column": ["vole", "mouse"]},
            {"a vole": [(1, 5)], "a mouse": [(1, 6)]},
        ),
        (
            "t,count,who\n0,5,a\n0,8,b",
            "--series-column none",
            {"series_column": "none"},
            {"count": [(0, 5), (0, 8)]},
        ),
        (
            "Teich,0,7\n1,5,6",
            "--columns-are times",
            {"columns_are": "times"},
            {"1": [(0, 5), (7, 6)]},
        ),
        (
            "site,2001,2002\na,5,6\nTotal,5,6",
            "--exclude 'Total'",
            {"exclude": ["total"]},
            {"a": [(2001, 5), (2002, 6)]},
        ),
        (
            "year,day,count\n2001,1,5\n2001,9,6",
            "--time-column",
            {"time_column": "day", "exclude": "year"},
            {"count": [(1, 5), (9, 6)]},
        ),
    ],
)
def test_a_question_names_the_option_that_settles_it(read, content, message, options, expected):
    with pytest.raises(InputError, match=message):
        read(content)
    assert table(read(content, **options)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,count\n22:00,5\n02:00,6", "row 3: the clock time is earlier"),
        ("time,count\n8:00,5\n9,6", "row 3: '9' is not a clock time"),
        ("year,month,count\n2001,4,5\n2001,13,6", "row 3: '2001-13-01' is not a date"),
        ("site,2001,2002\na,5,6\na,7,8", "row 3: has the same name as row 2"),
        ("site,X2001,X2001.1,X2002\na,5,6,7", "'X2001.1', which may be a recount"),
        ("site,2001,2002\na,5,many", "row 2, column 2002: the count is 'many'"),
        ("date,day,count\n2020-01-01,1,5\n2020-01-09,2,6\n2020-01-10,9,7", "--time-column"),
    ],
)
def test_what_no_option_settles_is_refused_with_its_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_series_and_times_can_be_left_out(read):
    rows = [
        f"{a},{b},2020-0{m}-01 12:00,{m}" for a in ("wet", "dry") for b in (1, 2) for m in (1, 2, 3)
    ]
    text = "\n".join(["treatment,rep,date,count", *rows, "dry,2,2020-04-01,spilt"])
    counts = read(text, exclude="treatment=DRY, wet 1", since="2020-02-01", until="2020-03-01")
    assert table(counts) == {"wet 2": [(31, 2), (60, 3)]}
    assert len(read(text, exclude="dry 2", since=2020, until=2020).series[0].times) == 3
    assert table(read("t,a,b\n1,5,6\n2,7,8\n3,9,9", exclude="B", until=2)) == {
        "a": [(1, 5), (2, 7)]
    }
    for options, message in [
        ({"exclude": "wet 3"}, "no series 'wet 3' to exclude. Did you mean"),
        ({"exclude": ["rep=1", "rep=2"]}, "every series is excluded"),
        ({"since": "2021-01-01"}, "They run from 2020-01-01 to 2020-04-01"),
        ({"until": 7}, "--until: '7' is not a date"),
    ]:
        with pytest.raises(InputError, match=message):
            read(text, **options)


def test_in_destructive_sampling_every_row_is_a_series(read):
    counts = read("day,count\n0,20\n1,31\n1,26", destructive=True)
    found = [(one.start, one.times.tolist(), one.counts.tolist()) for one in counts]
    assert found == [(0, [0], [20]), (0, [1], [31]), (0, [1], [26])]


@pytest.mark.parametrize("heading", ["X", "Unnamed: 0", "rownames"])
def test_named_row_numbers_are_no_population(read, heading):
    assert table(read(f"{heading},year,voles\n1,2001,14\n2,2002,17\n3,2003,15")) == {"voles": ONE}


def test_columns_that_only_look_like_something_else(read):
    days = [f"2020-01-0{i},{i},{9 - i}" for i in range(1, 6)]
    assert list(table(read("\n".join(["date,D1,D2", *days])))) == ["D1", "D2"]
    assert list(table(read("site_id,year,count\na,1,5\na,2,6\nb,3,7\nb,4,8"))) == ["a", "b"]
    assert table(read("well,t0,t900,t1800,t1900\nA,1,2,3,4"))["A"][-1] == (1900, 4)
    quarters = "year,quarter,count\n2001,2,5\n2001,4,6"
    for counts in (
        read(quarters, time_column="year,quarter"),
        read("year,mo,n\n2001,4,5\n2001,10,6"),
    ):
        assert counts.series[0].times.tolist() == [0, 183]
    frame = pd.DataFrame({"gen": [0, 10, 20, 30], "count": [5, 6, 7, 8]})
    assert len(read_counts(frame.rename_axis("row"), time_column="gen").series) == 1
    with pytest.raises(InputError, match="--time-column with one of gen"):
        read_counts(frame.drop(2))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("site,year,quarter,count\na,2001,1,5\na,2001,3,6", "'quarter' may be part of the time"),
        ("site,year,jday,count\na,2001,90,5\na,2001,200,6", "'jday' may be part of the time"),
        ("level,day,cells\n0,0,5\n0,1,6\n9,0,7\n9,1,8", "--series-column with one of level"),
        ("well,0h,30min,1h,2h\nA,1,2,3,4", "'30min' seems to be a time"),
        ("well,day 0,day 3,week 1\nA,1,2,3", "'week 1' seems to be a time"),
        ("site,2001,2002,2003*\nA,1,2,3", "'2003\\*' seems to be a time"),
        ("site,spring2001,autumn2001,spring2002,autumn2002\nA,1,2,3,4", "seems to be a time"),
        ("site,2001_4,2001_9,2002_4\nA,1,2,3", "may be a recount or a part of the year"),
        ("day,hours,count\n1,2,5\n2,4,6", "--time-column with one of day, hours"),
        ("year,month,day,hours,count\n2001,4,1,2,5\n2001,5,1,4,6", "--time-column"),
        ("year,n,km,n,km\n1,5,2,6,3\n2,6,3,7,3", "several columns are headed 'n'"),
    ],
)
def test_no_time_is_lost_or_taken_for_a_population(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
