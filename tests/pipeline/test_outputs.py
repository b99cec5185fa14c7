"""No command replaces or deletes a file that popdesign did not write."""

import ast
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from popdesign import InputError
from popdesign.pipeline.cli import app
from popdesign.pipeline.outputs import RECEIPTS, check_outputs, saving, saving_picture
from popdesign.pipeline.report.page import write_report
from tests.support.paths import ROOT
from tests.support.stores import unpack

FIT = "counts.csv --model pure-birth"
WRITERS = {
    "simulate": ["simulate --lam 1 --out out/pond.csv"],
    "design": ["design --lam 2 --n 2 --sheet out/sheet.csv"],
    "fit": [f"fit {FIT} --region --out out", f"fit {FIT} --by series --workers 1 --out out"],
    "forecast": [f"forecast {FIT} --series a --out out"],
    "report": ["report results --out out"],
}
# These write nothing, or only in a store, in its logs or in the cache.
OTHERS = {"fisher", "drops", "run", "plan", "submit", "status", "cluster-file", "compile"}
LINES = [line for lines in WRITERS.values() for line in lines]


@pytest.fixture
def run(popdesign, request, unsynced):
    Path("counts.csv").write_text(
        "series,time,count\na,0,5\na,1,9\na,2,14\nb,0,4\nb,1,7\nb,2,15\n", "utf-8"
    )
    if request.getfixturevalue("line").startswith("report"):
        from popdesign import run_sweep

        sweep = {"kind": "fisher", "grid": {"n": 2, "lam": [1, 2]}}
        run_sweep(sweep, name="a", client=request.getfixturevalue("client"), progress=False)
    return popdesign


def files(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def save(folder, kind="table", subjects=None, **texts):
    with saving(folder, kind, subjects=subjects or {}) as drafts:
        for name, text in texts.items():
            (drafts / name).write_text(text)


def test_every_command_is_known_to_write_or_not():
    names = {c.name or c.callback.__name__.replace("_", "-") for c in app.registered_commands}
    assert names == OTHERS | set(WRITERS)


def test_no_module_writes_but_through_the_guard():
    """Stores, clusters and the cache keep their own files. Others write only among drafts."""
    own = ("pipeline/store/", "pipeline/cluster/", "engine/compiled/", "pipeline/outputs.py")
    writes = {"savefig", "save_figure", "to_csv", "to_excel", "to_netcdf", "write_text"}
    writes |= {"write_bytes", "savetxt", "save_to", "touch", "copy2", "copyfile", "copytree"}
    never = {"unlink", "rmtree", "make_folder"}
    found = set()
    for path in (p for top in ("engine", "sweeps", "pipeline") for p in (ROOT / top).rglob("*.py")):
        if (module := path.relative_to(ROOT).as_posix()).startswith(own):
            continue
        nodes = ast.walk(ast.parse(text := path.read_text("utf-8")))
        for call in (node for node in nodes if isinstance(node, ast.Call)):
            name = getattr(call.func, "attr", getattr(call.func, "id", ""))
            modes = {
                getattr(a, "value", None) for a in (*call.args, *(k.value for k in call.keywords))
            }
            is_write = name in writes or (name == "open" and modes & {"w", "wb", "a", "ab", "r+"})
            if name in never or (is_write and "popdesign.pipeline.outputs import" not in text):
                found.add(f"{module}: {name}")
    assert found == {"pipeline/report/figures/style.py: savefig"}  # its callers are checked


@pytest.mark.slow
@pytest.mark.parametrize("line", LINES)
def test_a_command_replaces_its_own_files_and_no_others(run, line):
    run(line)
    run(line)
    written = files("out")
    assert set(os.listdir("out")) == {RECEIPTS, *written}
    assert set(os.listdir(f"out/{RECEIPTS}")) == set(written)
    for name, content in written.items():
        Path("out", name).write_bytes(content + b"mine\n")
        assert f"{name} has been changed" in run(line, status=2)[1]
        assert files("out") == written | {name: content + b"mine\n"}
        Path("out", name).write_bytes(content)
    for name, content in written.items():
        shutil.rmtree("out")
        os.mkdir("out")
        Path("out", name).write_bytes(content)
        assert "left alone" in run(line, status=2)[1]
        assert (os.listdir("out"), files("out")) == ([name], {name: content})


@pytest.mark.parametrize(
    ("line", "name", "work"),
    [
        (LINES[0], "pond.png", "simulate.simulate_study"),
        (LINES[0], "pond.csv", "simulate.simulate_study"),
        (LINES[1], "sheet.csv", "design.command.design_for"),
        (LINES[2], "counts-pure-birth-region.pdf", "fit.commands.fit_for"),
        (LINES[3], "counts-pure-birth-groups.png", "fit.commands.fit_groups"),
        (LINES[4], "counts-pure-birth-forecast.png", "fit.commands.fit_for"),
    ],
)
def test_a_refusal_comes_before_the_work(run, monkeypatch, line, name, work):
    module, _, function = f"popdesign.pipeline.cli.{work}".rpartition(".")
    monkeypatch.setattr(sys.modules[module], function, None)
    os.mkdir("out")
    Path("out", name).write_text("series,time,count,size\n1,0,5,5\n")
    assert f"{name} exists, and popdesign has no record" in run(line, status=2)[1]
    assert os.listdir("out") == [name]


@pytest.mark.slow
@pytest.mark.parametrize("line", [LINES[0], LINES[4]])
def test_outputs_without_receipts_are_left_alone(run, line):
    run(line)
    shutil.rmtree(f"out/{RECEIPTS}")
    written = files("out")
    assert "no record of writing it" in run(line, status=2)[1]
    assert files("out") == written


def test_an_earlier_releases_report_is_not_replaced(tmp_path):
    _, store = unpack("format-3", "drops", tmp_path)
    (out := tmp_path / "out").mkdir()
    (out / "report.html").write_text('<meta name="generator" content="popdesign 0.2.0"></html>')
    before = files(out)
    with pytest.raises(InputError, match=r"html exists.*all the files of an earlier release"):
        write_report(store, out)
    assert files(out) == before


def test_one_kind_of_output_does_not_replace_another(tmp_path):
    save(tmp_path, "sheet", a="1")
    with pytest.raises(InputError, match="another of popdesign's outputs"):
        save(tmp_path, "simulation", a="2", b="2")
    assert files(tmp_path) == {"a": b"1"}


@pytest.mark.slow
def test_a_sheet_with_earlier_counts_is_replaced_only_by_one_that_has_them(popdesign):
    Path("c.csv").write_text("time,count\n0,5\n1,9\n2,14\n")
    for n in (1, 2):
        popdesign(f"design --after c.csv --model pure-birth --n {n} --sheet s.csv")
    sheet = Path("s.csv").read_text()
    assert "left alone" in popdesign("design --lam 2 --n 2 --sheet s.csv", status=2)[1]
    assert Path("s.csv").read_text() == sheet


def test_only_unchanged_files_about_the_same_subject_are_deleted(tmp_path):
    save(tmp_path, subjects={"a": "x", "b": "x", "c": "x", "d": "y"}, a="1", b="1", c="1", d="1")
    (tmp_path / "c").write_text("mine")
    (tmp_path / "e").write_text("mine")
    save(tmp_path, subjects={"a": "x", "e": "x"}, a="2")
    assert files(tmp_path) == {"a": b"2", "c": b"mine", "d": b"1", "e": b"mine"}


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda path: path.symlink_to("b"), "is a link"),
        (lambda path: path.symlink_to("nowhere"), "is a link"),
        (Path.mkdir, "is not a file"),
        (os.mkfifo, "is not a file"),
        (lambda path: (path.write_text("1"), path.chmod(0o444)), "protected against writing"),
    ],
)
def test_what_popdesign_never_makes_is_left_alone(tmp_path, make, words):
    save(tmp_path, a="1", b="1")
    (tmp_path / "a").unlink()
    make(tmp_path / "a")
    with pytest.raises(InputError, match=words):
        save(tmp_path, a="2")
    assert (tmp_path / "b").read_text() == "1"


def test_a_hard_link_and_the_permissions_are_kept(tmp_path):
    save(tmp_path, a="1")
    (tmp_path / "a").chmod(0o600)
    (tmp_path / "kept").hardlink_to(tmp_path / "a")
    save(tmp_path, a="2")
    assert files(tmp_path) == {"a": b"2", "kept": b"1"}
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600


def test_a_named_picture_is_replaced_but_not_what_hides_behind_its_name(tmp_path):
    for name in ("plan.png", "counts.csv"):
        (tmp_path / name).write_text("mine")
        (tmp_path / f"{name}-link.png").symlink_to(name)
    for name in ("plan.png", "plan.png-link.png"):
        with saving_picture(tmp_path / name, "--plot") as draft:
            draft.write_text(name)
        assert (tmp_path / "plan.png").read_text() == name
    for name in ("counts.csv", "counts.csv-link.png"):
        with pytest.raises(InputError, match="--plot"), saving_picture(tmp_path / name, "--plot"):
            pass
    assert (tmp_path / "counts.csv").read_text() == "mine"


def test_commands_share_a_folder_and_a_name(tmp_path):
    def write(number):
        for turn in range(15):
            save(tmp_path, **dict.fromkeys(["same", f"own{number}"], f"{number} {turn % 4}" * 999))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    check_outputs([tmp_path / name for name in files(tmp_path)], "table")
    assert len(os.listdir(tmp_path)) == 6


KILLED = """
import itertools, os, sys
from pathlib import Path
from popdesign.pipeline.outputs import saving

for last in itertools.count():
    folder = Path(str(last))
    for text in ("old", "new"):
        if not os.fork():
            steps = itertools.count()
            def die(event, _):
                if event in ("open", "os.mkdir", "os.rename", "os.remove") and next(steps) == last:
                    os.kill(os.getpid(), 9)
            if text == "new":
                sys.addaudithook(die)
            with saving(folder, "table") as drafts:
                for name in "ab":
                    (drafts / name).write_text(text)
            os._exit(0)
        status = os.wait()[1]
    if status != 9:
        sys.exit(status)
"""


def test_a_kill_at_any_step_leaves_whole_files_that_can_be_replaced(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", KILLED], cwd=tmp_path, env=environment, check=True)
    states = {tuple(sorted(files(folder).values())) for folder in tmp_path.iterdir()}
    assert states == {(b"old", b"old"), (b"new", b"old"), (b"new", b"new")}
    for path in tmp_path.rglob("*"):
        os.utime(path, (0, 0))
    for folder in tmp_path.iterdir():
        save(folder, a="next", b="next")
        assert sorted(os.listdir(folder)) == [RECEIPTS, "a", "b"]
        assert len(os.listdir(folder / RECEIPTS / "a")) == 2


def test_an_output_that_the_user_has_deleted_is_not_missed(tmp_path):
    def save(*names):
        with saving(tmp_path, "report", subjects=dict.fromkeys(names, "pond")) as drafts:
            for name in names:
                (drafts / name).write_text(name)

    save("a.csv", "b.csv")
    (tmp_path / "b.csv").unlink()
    save("a.csv")
    assert [path.name for path in tmp_path.glob("*.csv")] == ["a.csv"]
