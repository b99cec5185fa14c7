import signal
import subprocess
import sys
import threading

import pandas as pd
import psutil
import pytest

from popdesign import Linear, __version__, simulate
from popdesign.engine.information.choice import METHODS
from popdesign.engine.simulation.paths import SIMULATORS
from popdesign.pipeline.cli import output
from tests.support.bench import INSTALLED, wait_until


def test_fisher(popdesign):
    answer, _ = popdesign("fisher --lam 2 --p 0.9 --times 0.4,0.7,1 --json")
    assert answer["matrix"] == [[pytest.approx(1.4145563166145403, abs=answer["error"])]]
    assert (answer["parameters"], answer["method"]) == (["lam"], "exact")
    assert "1.41455631" in popdesign("fisher --param lambda=2 --p 0.9 --times 0.4,0.7,1")[0]


def test_design(popdesign):
    answer, _ = popdesign("design --lam 2.5 --p 0.1 --n 3 --t-max 2 --json")
    assert answer["times"] == pytest.approx([1.0732, 1.1508, 2], abs=2e-4)
    assert answer["matrix"] == [[answer["value"]]]
    assert "0.58411, 1" in popdesign("design --lam 2 --n 2")[0]
    assert popdesign("design --lam 2 --n 2 --p 0 --json")[0]["efficiency_equal"] is None


def test_drops(popdesign):
    answer, _ = popdesign("drops --lam 2 --n 2 --width 0.01 --json")
    assert answer == {"drops": [{"low": 73 / 128, "high": 74 / 128, "outcome": "found"}]}
    assert "none in (0, 1)" in popdesign("drops --lam 0.001 --n 2")[0]


def test_warnings_go_to_standard_error(popdesign):
    answer, remarks = popdesign(
        "fisher --lam 200 --p 0.5 --times 0.5,1 --method approximation --json"
    )
    assert answer["error"] is None
    assert "warning: the exact value costs too much" in remarks


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fisher --lam 2 --p 1.5 --times 1", "p is 1.5"),
        ("fisher --lam nan --times 1", "lam is nan"),
        ("fisher --lam 2 --times 1,x", "--times has 'x'"),
        ("fisher --times 1", "Add --lam VALUE"),
        ("fisher --lam 2 --param lam=3 --times 1", "given twice"),
        ("fisher --param lam --times 1", "NAME=VALUE"),
        ("design --lam 2 --n 3 --model purebirth", "Did you mean 'pure-birth'"),
        ("design --lam 50 --n 3 --p 0.5", "would need"),
        ("run quikstart", "Did you mean 'quickstart'"),
        ("run quickstart --workers 0", "workers is 0"),
        ("run quickstart --workers 9999", "this machine has"),
        ("run quickstart --cell-timeout 5", "not a length of time"),
        ("run quickstart --profile slurm", "Add --cluster"),
        ("run quickstart --dry-run", "needs a batch queue"),
        ("run quickstart --out /dev/null/x", "cannot write"),
        ("status nowhere", "no such store"),
        ("status .", "not a popdesign store"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(popdesign, tmp_path, line, message):
    out, err = popdesign(line, status=2)
    assert message in err
    assert (out, err.count("\n"), list(tmp_path.iterdir())) == ("", 1, [])


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "popdesign", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"dask", "distributed", "numba", "xarray", "matplotlib", "scipy", "zarr"}


def test_ctrl_c_stops_compiled_code(bench):
    process = bench.start("design", "--lam", 3, "--n", 7, "--p", 0.5, command=INSTALLED)
    wait_until(
        lambda: (
            sum(psutil.Process(process.pid).cpu_times()[:2]) > 1.5
            or psutil.Process(process.pid).num_threads() > 4
        )
    )
    process.send_signal(signal.SIGINT)
    assert bench.finish(process, status=130)[0] == ""


def test_a_model_with_a_known_parameter(popdesign):
    line = "fisher --model logistic --param lam=4 --param ceiling=55 --x0 5 --times 0.5,1,2"
    assert popdesign(f"{line} --known mu=0.5 --json")[0]["matrix"] == [[pytest.approx(2.606634560)]]
    assert "standard errors" in popdesign(f"{line} --param mu=0.5")[0]


def test_simulate(popdesign, tmp_path):
    line = "simulate --model linear --lam 1 --param mu=0.5 --x0 5 --seed 2"
    popdesign(f"{line} --p 0.5 --paths 3 --times 1,2")
    table = pd.read_csv("simulation.csv")
    expected = simulate(Linear(1, 0.5), [1, 2], x0=5, p=0.5, paths=3, seed=2)
    assert table["count"].values.reshape(3, 3).tolist() == [[5, *row] for row in expected.counts]
    assert (tmp_path / "simulation.png").stat().st_size
    popdesign(f"{line} --events --out sub/events.csv")
    assert pd.read_csv("sub/events.csv")["size"].diff().abs().max() == 1
    (tmp_path / "mine.csv").write_text("year,count")
    assert "left alone" in popdesign(f"{line} --out mine.csv", status=2)[1]


@pytest.mark.slow
def test_a_sampled_information_is_seeded_and_shown_as_such(popdesign):
    line = "fisher --lam 2 --p 0.9 --times 0.4,0.7,1 --method monte-carlo --rtol 0.02"
    first, again, other = (popdesign(f"{line} --seed {seed} --json")[0] for seed in (1, 1, 2))
    assert first == again != other
    shown = dict(row.split(maxsplit=1) for row in popdesign(f"{line} --seed 1")[0].splitlines())
    assert float(shown["information"]) == pytest.approx(
        first["matrix"][0][0], abs=first["error"] / 10
    )
    assert len(shown["information"]) < 8
    assert "four standard errors" in shown["error"]
    assert shown["method"].startswith("monte-carlo")
    assert "standard errors" not in popdesign(f"{line} --p 1")[0]


def test_help_names_every_method_and_cuts_nothing_short(popdesign):
    information = dict.fromkeys(("fisher", "design", "drops"), METHODS)
    for command, methods in (information | {"simulate": SIMULATORS}).items():
        text = "".join(popdesign(f"{command} --help")[0].split())
        assert [name for name in methods if name not in text] == []
    assert "...\n  " not in popdesign("--help")[0]


def test_the_version(popdesign):
    assert popdesign("--version")[0] == f"popdesign {__version__}\n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate --lam 1 --events --paths 2", "--events gives one exact path"),
        ("fit black-robin --bound lam=1", "lam needs two numbers"),
    ],
)
def test_flags_that_cannot_be_followed(popdesign, line, message):
    assert message in popdesign(line, status=2)[1]


def test_a_terminals_line_of_progress_is_cleared_at_the_end(monkeypatch):
    written, is_shown = [], threading.Event()
    monkeypatch.setattr(output, "_SILENT_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("typer.echo", lambda text, **_: (written.append(text), is_shown.set()))
    assert output.interruptibly(lambda: is_shown.wait(60), "Waiting")
    assert written[0].startswith("\x1b[KWaiting")
    assert written[-1] == "\x1b[K"
