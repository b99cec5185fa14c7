"""Cluster files and options that are refused before any worker starts."""

import sys
from pathlib import Path

import pytest

EXISTING = "profiles: {a: {type: existing, tls: false, scheduler_file: absent.json}}"


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("default: a", "", "profiles is missing"),
        ("profiles: {a: {type: local}, b: {type: local}}", "", "no profile is chosen"),
        (EXISTING, "--workers 2", "--workers cannot be set"),
        (EXISTING, "--dashboard", "has its own dashboard"),
        (EXISTING, "", "absent.json, which the cluster file names, does not exist"),
    ],
)
def test_a_refusal_names_the_fault(popdesign, text, options, words):
    Path("cluster.yaml").write_text(text)
    Path("sweep.yaml").write_text("{kind: fisher, grid: {n: 1, lam: 1}}")
    assert words in popdesign(f"run sweep.yaml --cluster cluster.yaml {options}", status=2)[1]


def test_a_dry_run_prints_a_workers_script_and_writes_nothing(popdesign):
    Path("cluster.yaml").write_text("profiles: {a: {type: slurm, memory: 2GB, walltime: 1h}}")
    answer, _ = popdesign("run quickstart --cluster cluster.yaml --dry-run --json")
    assert "#SBATCH -J popdesign-worker-XXXX-1" in answer["scripts"]["worker"]
    assert not Path("results").exists()


def test_the_dashboard_names_what_it_needs(popdesign, monkeypatch):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    assert "pip install bokeh" in popdesign("run quickstart --dashboard", status=2)[1]


def test_a_plan_assumes_one_worker_of_an_existing_scheduler(popdesign):
    Path("cluster.yaml").write_text(EXISTING)
    Path("sweep.yaml").write_text("{kind: fisher, grid: {n: 1, lam: 1}}")
    assert popdesign("plan sweep.yaml --cluster cluster.yaml --json")[0]["workers"] == 1
