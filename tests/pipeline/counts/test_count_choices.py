"""Choosing rows and series, the labels of series, and what popdesign's own files state."""

import shutil

import pytest

from popdesign import InputError, read_counts
from tests.support.counts import FILES, table, text_of

pytestmark = pytest.mark.filterwarnings("error")
BIRDS = text_of(
    "site,Art,year,count",
    (
        (site, bird, year, 10 + k + year % 3)
        for site in ("north", '"Mere, south"')
        for k, bird in enumerate(("wren", "robin", "tit"))
        for year in (2001, 2002, 2003)
    ),
)
SHEET = """series,time,count,earliest,latest,note
1,0,999,,,known start; fit with --model pure-birth --p 0.1
1,0,95,0,0,
1,1,110,1,1,
1,2,120,2,2,
2,0,,,,known start; fit with --model pure-birth --p 0.1
2,1,104,1,1,
2,2,125,2,2,
"""


@pytest.mark.parametrize(
    ("only", "names"),
    [
        ("art=WREN", ["north wren", "Mere, south wren"]),
        (["Art=wren,tit", "site=north"], ["north wren", "north tit"]),
        ("Art=wren, site=north", ["north wren"]),
        (["Art=tit", "site=Mere, south"], ["Mere, south tit"]),
        ({"Art": ["wren", "robin"], "site": "north"}, ["north wren", "north robin"]),
        ("north tit,north wren", ["north wren", "north tit"]),
    ],
)
def test_only(read, only, names):
    everything = table(read(BIRDS, series_column="site,Art"))
    found = table(read(BIRDS, series_column="site,Art", only=only))
    assert found == {name: everything[name] for name in names}


def test_only_settles_a_question_and_names_what_is_not_there(read):
    assert list(table(read(BIRDS, only="Art=wren"))) == ["north", "Mere, south"]
    assert read(BIRDS, only=["Art=tit", "year=2002"]).visits == [[2002], [2002]]
    for options, message in [
        ({"only": "Art=wern"}, "no row has 'wern' in column 'Art'. Did you mean 'wren'"),
        ({"only": "Arte=wren"}, "Did you mean 'Art'"),
        ({"only": ["Art=wren", "nord"]}, "no series 'nord' to keep"),
        ({"only": "Art=wren", "exclude": "Art=wren"}, "every series is excluded"),
    ]:
        with pytest.raises(InputError, match=message):
            read(BIRDS, **options)


def test_a_group_that_is_named_once_is_not_half_excluded(read):
    text = "drug,flask,day 0,day 1\nnone,F1,12,15\n,F2,20,24\nX,F3,100,90\n,F4,200,170"
    with pytest.raises(InputError, match=r"row 3.* 'drug' is empty.* first row of each group"):
        read(text, exclude="drug=none")
    flagged = "year,count,flag\n2001,5,\n2002,60,bad\n2003,7,\n2004,8,wet"
    assert read(flagged, exclude="flag=bad").series[0].counts.tolist() == [5, 7, 8]


@pytest.mark.parametrize("header", ["dose,strain,well,day,count", "Dosis,Stamm,id,day,count"])
def test_every_describing_column_labels_the_series(read, header):
    groups = [(dose, strain) for dose in (0, 10) for strain in ("wt", "ko") for _ in range(2)]
    rows = [(*x, f"A{i}", day, 20 + i * day) for i, x in enumerate(groups) for day in range(3)]
    first, second = header.split(",")[:2]
    counts = read(text_of(header, rows))
    assert [(int(one.labels[first]), one.labels[second]) for one in counts] == groups


def test_a_field_sheet_states_its_starts_and_its_fit(read):
    counts = read(SHEET)
    assert [one.first_exact for one in counts] == [True, False]
    assert counts.series[0].counts.tolist() == [999, 95, 110, 120]
    assert counts.fit_options == "--model pure-birth --p 0.1"
    assert not any(one.first_exact for one in read(SHEET, since=1))
    assert read("time,count,note\n0,5,fit with care\n1,6,").fit_options is None


def test_the_windows_of_a_sheet_do_not_tell_its_recounts_apart(read):
    days = [("01", ""), ("01", "01"), ("01", "01"), ("09", "07"), ("09", "08"), ("09", "08")]
    rows = [(1, f"2027-03-{day}", 5, first and f"2027-03-{first}", "", "") for day, first in days]
    assert len(read(text_of("series,date,count,earliest,latest,note", rows)).series) == 1


@pytest.mark.parametrize(("seen", "is_exact"), [(5, True), (4, False)])
def test_a_simulation_has_a_known_start_if_every_first_count_is_the_size(read, seen, is_exact):
    rows = [(1, 0, 5, 5), (1, 1, 4, 9), (2, 0, seen, 5), (2, 1, 3, 7)]
    counts = read(text_of("series,time (days),count,size", rows))
    assert [one.first_exact for one in counts] == [is_exact] * 2


def test_the_commands_take_missing_and_only(popdesign):
    shutil.copy(FILES / "missing-code.csv", "c.csv")
    kept = read_counts("c.csv", missing=999, only="site=R0,R1")
    assert (len(kept.series), kept.missed) == (2, 2)
    for command in ("fit", "forecast", "design --n 2 --pilot"):
        line = f"{command} c.csv --model linear"
        assert "--missing 999" in popdesign(line, 2)[1]
        assert "'R99'" in popdesign(f"{line} --only site=R99", 2)[1]
        assert (
            "no count is filled" in popdesign(f"{line} --only R0 --missing 12 --until 2032", 2)[1]
        )
