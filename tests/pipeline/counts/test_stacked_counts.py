"""Tables of counts that stand one below another."""

import pytest

from popdesign import InputError
from tests.support.counts import TWO, table

pytestmark = pytest.mark.filterwarnings("error")


NORTH, SOUTH, LATER = "2001,14\n2002,17\n", "2001,80\n2002,85\n", "2003,80\n2004,85\n"


@pytest.mark.parametrize(
    "content",
    [
        f"North\nyear,count\n{NORTH}\nSouth\nyear,count\n{LATER}",
        f"year,count\n{NORTH}year,count\n{LATER}",
        f"year,north\n{NORTH}year,south\n{LATER}",
        f"year,count\nNorth,\n{NORTH}South,\n{LATER}",
        f"year,count\n{NORTH}unknown,many\n{LATER}",
        "well,day,count\nA,0,5\nA,1,6\nPlate 2\nA,2,50\nA,3,60",
    ],
)
def test_no_series_runs_on_past_a_title(read, content):
    for options in ({}, {"series_column": "none"}):
        with pytest.raises(InputError, match=r"row \d: a title, header or remark stands between"):
            read(content, **options)


@pytest.mark.parametrize("between", ["", "# South", "Total,31"])
def test_times_that_come_again_after_a_gap_are_asked_about(read, between):
    text = f"year,count\n{NORTH}{between}\n{SOUTH}"
    with pytest.raises(InputError, match=r"row 4: the table is broken off.* --series-column none"):
        read(text)
    assert read(text, series_column="none").series[0].counts.tolist() == [14, 80, 17, 85]


@pytest.mark.parametrize(
    "rows",
    [
        "North\n{}\n{}\n{}\n\nSouth\nsite,year,count\n{}\n{}\nCounted by wardens",
        "{0}\n{3}\nsite,year,count\n{1}\n\n{2}\n{4}",
        "{}\nnorth,NA,NA\n{}\n{}\n{}\n{}",
    ],
)
def test_breaks_that_join_no_populations(read, rows):
    lines = [f"{name},{year},{count}" for name, pairs in TWO.items() for year, count in pairs]
    assert table(read("site,year,count\n" + rows.format(*lines))) == TWO


def test_other_stacked_tables(read):
    with pytest.raises(InputError, match="--series-column site"):
        read("site,day,count\nA,0,5\nA,1,6\nsite,day,count\nA,0,50\nA,1,60")
    with pytest.raises(InputError, match="row 3: is the header of another table"):
        read("site,2001,2002\na,5,6\nsite,2003,2004\nb,7,8")
    with pytest.raises(InputError, match="one of Jahr, Anzahl"):
        read(f"Jahr,Anzahl\nNord,\n{NORTH}Süd,\n{LATER}")
