import datetime
import unicodedata

import openpyxl
import pytest

from popdesign import InputError, read_counts
from popdesign.pipeline.counts import reading
from tests.support.counts import table

CLEAN = "time,count\n0,5\n1.5,8\n3,12\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.upper(),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "  "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("1.5", '"1,5"'),
        CLEAN.replace("\n", ",\n"),
        "sep=|\n" + CLEAN.replace(",", "|"),
        ("Rotkehlchen, Zählung 2020\n\n" + CLEAN.replace("count", "Mésanges")).encode("cp1252"),
        "Survey,2020\n" + CLEAN,
        "# from notebook 3, 2020\n" + CLEAN.replace("count\n", "count\n(days),-\n"),
        "site,time,count\n#1,0,5\n#1,1.5,8\n#1,3,12\n",
        "count,notes,Time (days)\n12,wet,3\n\n,,\n5,,0\n8.0,dry,1.5\n",
        ",time,count\n1,0,5\n2,1.5,8\n3,3,12\n",
        CLEAN.replace(",12", ",12.000000000000002"),
        CLEAN + "4,NA\n5,\n",
        (CLEAN + "4,\n5,\n6,\n7,\n").replace(",", "\t"),
    ],
)
def test_files_as_people_save_them(read, content):
    assert list(table(read(content)).values()) == [[(0, 5), (1.5, 8), (3, 12)]]


@pytest.mark.parametrize("name", ["Île µ°", "ÄÖÜ±×", "aλb", "xЖдщy", "個体数"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "cp1252"])
def test_names_keep_their_letters(read, name, encoding):
    text = "site,year,count\n" + "".join(f"{name},{2000 + i},{i}\n" for i in range(30))
    counts = read(text.encode(encoding, errors="replace"))
    expected = name.encode(encoding, errors="replace").decode(encoding)
    assert counts.series[0].name == unicodedata.normalize("NFKC", expected)


def test_long_and_wide_are_the_same(read):
    wide = read("year,north,south\n2001,3,\n2002,4,7\n2003,NA,0\n", columns_are="populations")
    long = read("Site,Year,N\nnorth,2001,3\nsouth,2003,0\nNorth,2002,4\nsouth,2002,7\n")
    assert (
        table(wide)
        == table(long)
        == {"north": [(2001, 3), (2002, 4)], "south": [(2002, 7), (2003, 0)]}
    )
    assert (wide.missed, wide.time_unit) == (2, "years")


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("2020-04-03", "2020-04-17", {}),
        ("03/04/2020", "17/04/2020", {}),
        ("20200403", "20200417", {}),
        ("4/3/2020", "4/17/2020", {}),
        ("03.04.2020", "17.04.2020", {"date_order": "dmy"}),
        ("3 Apr 2020", "2020-04-17T02:00+02:00", {}),
    ],
)
def test_dates(read, first, second, options):
    counts = read(f"when,count\n{first},5\n{second},8\n", **options)
    assert table(counts) == {"count": [(0, 5), (14, 8)]}
    assert (counts.time_unit, counts.origin) == ("days", datetime.datetime(2020, 4, 3))
    assert (
        read(f"when,count\n{first},5\n{second},8\n", time_unit="weeks", **options)
        .series[0]
        .times[1]
        == 2
    )


def test_populations_are_not_merged_without_a_word(read, caplog):
    rows = "\nA,robin,1,5\nA,tit,2,50\nA,robin,3,6\nA,tit,4,55"
    assert list(table(read("site,species,year,count" + rows))) == ["A robin", "A tit"]
    with pytest.raises(InputError, match="may matter: bird"):
        read("site,bird,year,count" + rows)
    read("site,bird,year,count" + rows, count_column="count")
    assert "column 'bird' is ignored" in caplog.text


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "c.xlsx"
    for row in (
        ["Robins"],
        [],
        ["Date", "Count"],
        [datetime.date(2020, 1, 1), 5],
        [datetime.date(2020, 1, 8), "8"],
        [datetime.date(2020, 1, 9), None],
    ):
        book.active.append(row)
    book.save(path)
    assert table(read_counts(path)) == {"Count": [(0, 5), (7, 8)]}
    for row in (["t", "n"], [0, 1], [1, "=B2*2"]):
        (book["Other"] if "Other" in book else book.create_sheet("Other")).append(row)
    book.save(path)
    with pytest.raises(InputError, match="Add --sheet with one of Sheet, Other"):
        read_counts(path)
    with pytest.raises(InputError, match="cell B3: holds a formula that was never calculated"):
        read_counts(path, sheet="other")


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (
            "date,count\n03/04/2020,5\n04/04/2020,8",
            "row 2: .* --date-order",
            {"date_order": "mdy"},
            [(0, 5), (31, 8)],
        ),
        (
            "t;count\n0;900\n1;1.000",
            "row 3: '1.000' may be 1 or 1000.* --decimal",
            {"decimal": "comma"},
            [(0, 900), (1, 1000)],
        ),
        ("a,b\n0,5\n1,8", "--time-column with one of a, b", {"time_column": "A"}, [(0, 5), (1, 8)]),
        ("5,0\n8,1", "--time-column", {"time_column": "2"}, [(0, 5), (1, 8)]),
        ("t,n,rain\n0,5,3\n1,8,4", "--count-column", {"count_column": "n"}, [(0, 5), (1, 8)]),
        ("t,count,who\n0,5,a\n0,8,b", "--series-column who", {"series_column": "who"}, [(0, 5)]),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(
    read, content, message, options, expected
):
    with pytest.raises(InputError, match=message):
        read(content)
    assert next(iter(table(read(content, **options)).values())) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "4,-2", "row 5: the count is -2"),
        (CLEAN + "4,2.5", "row 5: the count is 2.5"),
        (CLEAN + "4,many", "row 5: the count is 'many'"),
        (CLEAN + "#DIV/0!,7", "row 5: the time is '#DIV/0!'"),
        ('t,count,note\n0,5,\n1,6,"wet\n2,7,\n3,8,', "quotation mark"),
        ("year,count\n2008-09,5\n2009-10,6", "a season or a month"),
        ("year,north,south,total\n1,2,3,5\n2,3,4,7", "--count-column"),
        (CLEAN + "1e999,7", "row 5: the time is '1e999'"),
        (CLEAN + ",7", "row 5: the time is ''"),
        (CLEAN + "Total,26", "row 5: the time is 'Total'"),
        (CLEAN + "4,5,20", "row 5: column 3 has a number but no name"),
        ("date,count\n2020-02-30,1", "not a date"),
        ("date,count\n13/01/20,1", "two digits"),
        ("", "no row holds"),
        (b"PK\x03\x04junk", "not a readable xlsx"),
        (b"\x89PNG\0\0", "not a text file"),
        (CLEAN * 100, "over the limit"),
    ],
)
def test_bad_files_are_refused_with_their_row(read, monkeypatch, content, message):
    monkeypatch.setattr(reading, "MOST_BYTES", 1000)
    with pytest.raises(InputError, match=message):
        read(content)
