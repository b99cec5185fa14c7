"""What is said of files and options that give no counts."""

import pytest

from popdesign import InputError

TWO = "site,time,count\na,0,1\na,1,2\nb,0,3\nb,1,4\n"


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (TWO + ",2,5\n", {"series_column": "site"}, "the series has no name"),
        (TWO, {"since": "spring"}, "but the times are numbers"),
        (TWO, {"exclude": ["a", "b"]}, "every series is excluded"),
        (TWO, {"only": ["a"], "exclude": ["a"]}, "every series is excluded"),
        ("site,a,b\nx,1,2\n", {"columns_are": "times"}, "headings site, a, b are not times"),
        ("time,a,a\n0,1,2\n1,3,4\n", {"columns_are": "populations"}, "two columns are named 'a'"),
        (
            "time,count,x,x\n0,1,a,c\n0,2,b,d\n1,3,a,c\n1,4,b,d\n",
            {},
            "several columns are headed 'x'",
        ),
        ("day,count\n0,1\n1,2\n", {"time_unit": "hours"}, "the times are numbers of days"),
        ("time,count\nNA,3\nNA,4\n", {"time_column": "time"}, "row 2: the time is 'NA'"),
        (
            "day,days,count\n0,1,3\n1,2,4\n",
            {"time_column": ["1", "2"]},
            "which column holds the time",
        ),
        ("year,month,count\n2020,1,3\n,,4\n2020,2,5\n", {}, "row 3: the time is ''"),
        ("day,hour,count\n0,1,3\n1,,4\n2,2,5\n", {}, "row 3: the time is 'day 1 at '"),
        (
            "date,stage,count\n2020-01-01,early,3\n2020-01-02,late,4\n",
            {"time_column": ["date", "stage"]},
            "which column holds the time",
        ),
        ("time,count\n0,1\n1e999,2\n", {}, "Give a finite number"),
        ('time,count\n0,1\n1,"' + "2" * 200_000, {}, "Check the quotation marks"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_refusal_names_the_fault(read, text, options, words):
    with pytest.raises(InputError, match=words):
        read(text, **options)


def test_one_series_with_one_count_may_be_misspelt(read, caplog):
    read(TWO + "bb,2,5\n")
    assert "series 'bb' has one count" in caplog.text
