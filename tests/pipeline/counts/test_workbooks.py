"""Workbooks, and the ways in which spreadsheets and instruments write times."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pytest

from popdesign import InputError, read_counts
from popdesign.pipeline.counts.sources import workbook
from tests.support.counts import FILES, ods_with, table, text_of

pytestmark = pytest.mark.filterwarnings("error")
YEARLY = list(zip(range(2031, 2037), [41, 44, 50, 49, 57, 60], strict=True))


@pytest.fixture
def read_book(tmp_path):
    def read_book(rows, merged=(), **options):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        book.create_sheet("Read me", 0)["A2"], book["Read me"]["A1"] = "Counted in May", "Notes"
        book.save(tmp_path / "c.xlsx")
        return read_counts(tmp_path / "c.xlsx", **options)

    return read_book


@pytest.mark.parametrize("name", ["strict.xlsx", "formatted-far-cell.xlsx", "hidden-sheet.xlsx"])
def test_what_does_not_show_makes_no_difference(name):
    assert table(read_counts(FILES / name)) == {"count": [(2001, 3), (2002, 5), (2003, 9)]}


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_a_merged_value_holds_for_its_range(suffix):
    counts = read_counts(FILES / f"merged-groups.{suffix}", exclude="treatment=control")
    assert table(counts) == {
        "dosed F3": [(0, 100), (1, 90), (2, 80)],
        "dosed F4": [(0, 200), (1, 170), (2, 150)],
    }


def test_merged_titles_headings_and_counts(read_book):
    rows = [[], [None, 2020], [None, "site", 2001, None, 2002, None], [None, "a", 5, 6, 7, 8]]
    found = table(read_book(rows, ["B2:F2", "C3:D3", "E3:F3"]))
    assert found == {"a": [(2001, 5), (2001, 6), (2002, 7), (2002, 8)]}
    with pytest.raises(InputError, match="row 4, column 2001: the count 5 is merged"):
        read_book(rows, ["C3:D3", "E3:F3", "C4:D4"])


def test_errors_and_truth_values_are_no_counts(read_book):
    assert read_book([["t", "n"], [0, 1], [1, "#N/A"], [2, 3]]).missed == 1
    for cell in ("#DIV/0!", True):
        with pytest.raises(InputError, match=f"row 3: the count is '{cell}'"):
            read_book([["t", "n"], [0, 1], [1, cell], [2, 3]])


def test_formulas_must_have_been_calculated(tmp_path):
    with pytest.raises(InputError, match=r"cell D2: .* Open the workbook .* and save it"):
        read_counts(FILES / "uncalculated.xlsx", count_column="count")
    path = tmp_path / "c.xlsx"
    with zipfile.ZipFile(FILES / "uncalculated.xlsx") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"C2</f><v>0", b"C2</f><v>12"))
    assert read_counts(path, count_column="count").series[0].counts.tolist() == [12, 0, 0]
    path.write_bytes(ods_with('<table:table-cell table:formula="of:=1+1"/>'))
    with pytest.raises(InputError, match="row 1: holds a formula"):
        read_counts(path)


@pytest.mark.parametrize("name", ["years-and-dates.xlsx", "winter-seasons.csv"])
def test_files_of_yearly_counts(name):
    counts = read_counts(FILES / name)
    assert (list(table(counts).values()), counts.time_unit) == ([YEARLY], "years")


@pytest.mark.parametrize(
    "times",
    [
        ["1998/99", "1999/00", "2000/01"],
        ["1998-99", "1999-00", "2000-01"],
        ["1998–1999", "1999–2000", "2000–2001"],
        ["1998", "03/05/1999", "2000-05-01"],
    ],
)
def test_seasons_and_mixed_dates_are_years(read, times):
    expected = [[(1998, 5), (1999, 6), (2000, 8)]]
    assert (
        list(table(read(text_of("when,n", zip(times, (5, 6, 8), strict=True)))).values())
        == expected
    )
    if times[0] != "1998":
        assert list(table(read(f"site,{','.join(times)}\na,5,6,8")).values()) == expected


def test_two_surveys_in_a_year_are_not_made_one(read):
    with pytest.raises(InputError, match="row 4: 2002-10-01 is a second date in its year"):
        read("date,count\n2001,5\n2002-04-01,6\n2002-10-01,8")


def test_years_of_two_digits(read):
    counts = read_counts(FILES / "short-year-beside-elapsed.tsv")
    assert (counts.time_unit, counts.origin) == ("hours", datetime.datetime(2031, 5, 14, 9))
    assert [one.times.tolist() for one in counts] == [list(range(0, 73, 12))] * 2
    elapsed = read(
        "Date,Elapsed,count\n05/06/31,0,5\n05/07/31,24,6\n05/09/31,72,8", count_column="count"
    )
    assert elapsed.origin == datetime.datetime(2031, 5, 6)
    counts = read("date,count\n01/05/65,5\n01/05/99,6\n01/05/03,8", date_order="dmy")
    assert (counts.origin.year, counts.series[0].times.round().tolist()) == (1965, [0, 34, 38])


def test_dates_that_lost_their_format(read):
    counts = read("Date,count\n43924,5\n43938,8")
    assert (counts.origin, counts.visits) == (datetime.datetime(2020, 4, 3), [[0, 14]])


@pytest.mark.parametrize(
    ("heading", "times", "start"),
    [
        ("date", [202010, 202101], (2020, 10, 1)),
        ("time", [199910, 200001], (1999, 10, 1)),
        ("month", [200110, 200201], (2001, 10, 1)),
        ("date", [20201031, 20210131], (2020, 10, 31)),
    ],
)
def test_dates_without_separators(read, heading, times, start):
    counts = read(text_of(f"{heading},count", zip(times, (5, 8), strict=True)))
    assert (counts.origin, counts.visits) == (datetime.datetime(*start), [[0, 92]])


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("date", [200110, 200201]),
        ("date", [991231, 991115]),
        ("date", [31012020, 1022020]),
        ("week", [202011, 202101]),
        ("day", [2020360, 2021005]),
    ],
)
def test_other_dates_without_separators_are_no_numbers(read, heading, times):
    with pytest.raises(InputError, match=r"row 2: .* seems to be a date"):
        read(text_of(f"{heading},count", zip(times, (5, 8), strict=True)))
    assert read(text_of("time (s),count", zip(times, (5, 8), strict=True))).origin is None


def test_comments_and_titles_do_not_hide_row_names(read):
    path = FILES / "comma-in-comment.txt"
    expected = {"J": list(enumerate([5, 9, 31, 64, 130], 1))}
    for line in ("# tank 4, cold room", "#tank 4, 2031", '# a 5, "inch net', "Tank 4"):
        text = line + "\n" + path.read_text().partition("\n")[2]
        assert table(read(text, count_column="J")) == expected


def test_a_cell_among_the_data_is_no_header(read):
    counts = read("Jahr,count,wet\n1,5,F\n2,6,F\n3,7,T\n4,8,F\n5,9,F", time_column="Jahr")
    assert counts.series[0].counts.tolist() == [5, 6, 7, 8, 9]


@pytest.mark.parametrize(("form", "first"), [("day {}", 0), ("day_{}", 1800), ("{}h", 0)])
def test_thousands_of_times_across_the_top(read, form, first):
    times = range(first, first + (200 if first else 5000))
    counts = read(text_of(",".join(["well", *map(form.format, times)]), [["A", *[7] * len(times)]]))
    assert (counts.visits, counts.time_unit) == ([list(times)], "hours" if "h" in form else "days")


def changed_ods(part, old, new):
    """The workbook with merged groups, with one replacement in one of its parts."""
    with (
        zipfile.ZipFile(FILES / "merged-groups.ods") as source,
        zipfile.ZipFile(data := io.BytesIO(), "w") as archive,
    ):
        for name in source.namelist():
            content = source.read(name)
            archive.writestr(name, content.replace(old, new, 1) if name == part else content)
    return data.getvalue()


def test_the_merged_cells_of_an_earlier_sheet_do_not_count(read):
    cell = b'<table:table-cell table:number-rows-spanned="9" table:number-columns-spanned="9"/>'
    notes = b'<table:table table:name="Notes"><table:table-row>%s</table:table-row></table:table>'
    data = changed_ods("content.xml", b"<table:table ", notes % cell + b"<table:table ")
    assert table(read(data)) == table(read_counts(FILES / "merged-groups.ods"))


def test_a_workbook_with_a_password_is_refused(read):
    end = b"</manifest:manifest>"
    entry = b"<manifest:file-entry><manifest:encryption-data/></manifest:file-entry>"
    with pytest.raises(InputError, match="Save it again with no password"):
        read(changed_ods("META-INF/manifest.xml", end, entry + end))


def test_the_limit_on_cells_holds_for_a_sheet_and_for_its_merged_ranges(monkeypatch):
    monkeypatch.setattr(workbook, "MOST_CELLS", 3)
    with pytest.raises(InputError, match="cells"):
        read_counts(FILES / "merged-groups.ods")
    overlapping = np.array([[[0, 0], [1, 0]]] * 2)
    with pytest.raises(InputError, match="cells"):
        workbook._fill_merged("c.ods", ["", "a"], np.ones((2, 2), int), overlapping)
