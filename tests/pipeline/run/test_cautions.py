"""Cautions stay with their cells, and no sweep touches the filters of `warnings`."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

from popdesign import Linear, fisher_information, open_results, run_sweep
from popdesign.engine.cautions import Caution, CautionKind
from popdesign.pipeline.report.sample import Sample
from popdesign.pipeline.store.arrays.reader import Reader
from popdesign.pipeline.store.state import read_state
from popdesign.sweeps.sweep import load_sweeps
from tests.support.stores import cells_of, fill, open_store, run_here, unpack

pytestmark = pytest.mark.usefixtures("unsynced")

DIFFUSION = "model: linear\nmethod: diffusion\n"
GRID = "grid: {n: 2, lam: 2, mu: 1, x0: [2, 5000]}"
SMALL = f"In 1 of 2 cells, {CautionKind.SMALL_COUNTS.sentence}"
APPROXIMATE = "In 2 of 2 cells, the information is an approximation"


def kinds_in(cell, name="cautions"):
    """Decodes the flags as any reader of the CF conventions would."""
    flags = cell[name]
    pairs = zip(flags.flag_meanings.split(), flags.flag_masks, strict=True)
    return {meaning for meaning, mask in pairs if int(flags.item()) & mask}


def test_a_cell_holds_the_kinds_that_a_single_call_warns_of(bench):
    run_here(bench.write(f"kind: fisher\n{DIFFUSION}{GRID}"), bench.store)
    results = open_results(bench.store)
    for x0 in (2, 5000):
        with warnings.catch_warnings(record=True, action="always") as caught:
            alone = fisher_information(Linear(2, 1), [0.5, 1], x0=x0, method="diffusion")
        assert kinds_in(results.sel(x0=x0)) == {kind for kind, _ in alone.accuracy_cautions}
        assert bool(caught) == (x0 == 2)
    [(_, note)] = Sample(Reader(bench.store), {"x0": "5000"}).state.notes()
    assert note.startswith("In 1 of 1 cell, the information is an approximation")


def test_every_later_look_says_them_though_all_cells_are_approximate(bench, popdesign, caplog):
    run_here(bench.write(f"kind: design\n{DIFFUSION}{GRID}"), bench.store)
    said = [popdesign(command)[0] for command in ("run sweep.yaml", "status results")]
    run_sweep("sweep.yaml", progress=False)
    said.append(caplog.text)
    said.append(Path(popdesign("report results/sweep.zarr --json")[0]["report"]).read_text())
    for text in said:
        assert SMALL in " ".join(text.split())
        assert APPROXIMATE in " ".join(text.split())
    for command in ("run sweep.yaml --json", "status results --json"):
        answer = popdesign(command)[0]
        assert (answer["approximate"], answer["cautions"]["small_counts"]) == (2, 1)


def test_exact_cells_have_none(bench, popdesign):
    run_here(bench.write("kind: fisher\ngrid: {n: 2, lam: [1, 2], p: 0.5}"), bench.store)
    assert (open_results(bench.store).cautions == 0).all()
    assert "caution" not in popdesign("status results")[0].replace(str(bench.folder), "")


def test_a_caution_among_cells_in_bulk_goes_to_its_own_cell(bench, monkeypatch):
    shortcuts = "popdesign.engine.information.pure_birth.method"
    monkeypatch.setattr(f"{shortcuts}._is_accurate", lambda *_: False)
    doubt = (Caution(CautionKind.TOLERANCE_MISSED, "as scripted"),)
    monkeypatch.setattr(
        "popdesign.engine.information.method.Choice.cautions",
        lambda *a: doubt if a[-1].parameters["p"] == 0.5 else (),
    )
    run_here(bench.write("kind: fisher\ngrid: {n: 2, lam: 1, p: [0.4, 0.5]}"), bench.store)
    results = open_results(bench.store)
    assert [kinds_in(results.sel(p=p)) for p in (0.4, 0.5)] == [set(), {"tolerance_missed"}]


@pytest.mark.parametrize("budget", [1e-9, np.inf], ids=["probe by probe", "whole"])
def test_a_search_keeps_its_cautions(bench, budget):
    text = "kind: drops\nwidth: 1e-12\nrtol: 1e-4\ngrid: {n: 2, lam: 2}"
    [sweep] = load_sweeps(bench.write(text))
    with open_store(bench.store, sweep) as store:
        fill(store, sweep, budget)
    assert kinds_in(open_results(bench.store)) == {"unsure_bracket"}


def test_a_study_keeps_those_of_each_design_as_it_grows(bench):
    text = (
        "kind: study\nmodel: linear\narea: false\nreplicates: 1\ngrid: {n: 2, lam: 2, mu: 1, x0: 2}"
        "\ndesigns: {equal: , rough: {method: diffusion}}"
    )
    for replicates in ("replicates: 1", "replicates: 2"):
        assert run_here(bench.write(text.replace("replicates: 1", replicates)), bench.store) == 1
        results = open_results(bench.store)
        rough = kinds_in(results.sel(design="rough"), "design_cautions")
        assert "small_counts" in rough == kinds_in(results)
        assert kinds_in(results.sel(design="equal"), "design_cautions") == set()


def test_a_study_notes_fits_by_the_diffusion_unless_they_were_asked_for(bench):
    text = (
        "kind: study\nmodel: sis\nmethod: diffusion\narea: false\nreplicates: 1\ndesigns: equal\n"
    )
    text += "grid: {n: 2, lam: 2, mu: 1, ceiling: 1000000, x0: 100000}\ntransition: "
    for transition, kinds in (("auto", {"approximate_fits"}), ("diffusion", set())):
        run_here(bench.write(text + transition), store := bench.folder / f"{transition}.zarr")
        assert kinds_in(open_results(store)) == kinds


def test_cells_of_an_earlier_release_have_none_on_record(tmp_path):
    file, store = unpack("format-2", "named", tmp_path)
    before = read_state(store)
    assert before.cautions == {"approximate": before.done}
    file.write_text(open_results(store).sweep_file.replace("t_max: 2", "t_max: [1, 2]"))
    assert run_here(file, store) == before.done
    cautions = open_results(store).cautions
    assert cautions.sel(t_max=2).isnull().all()
    assert cautions.sel(t_max=1).notnull().all()


SWEEPS = [
    "kind: design\nmodel: linear\nmethod: diffusion\ngrid: {n: 2, lam: [2, 3], mu: [0.5, 1]}",
    "kind: fisher\ngrid: {n: 2, lam: [2, 3]}",
    "kind: drops\nwidth: 0.1\ngrid: {n: 2, lam: [2, 3]}",
    "kind: study\nreplicates: 2\narea: false\ngrid: {n: 2, lam: [2, 3], x0: 5}",
]


@pytest.mark.parametrize("text", SWEEPS, ids=lambda text: text.split()[1])
def test_no_task_warns_or_catches_warnings(text, bench, monkeypatch):
    """Threads that do so at once can leave each other's filters in place, but only rarely."""
    [sweep], callers, enter = load_sweeps(bench.write(text)), [], warnings.catch_warnings.__enter__

    def spy(self):
        callers.append(sys._getframe(1).f_globals["__name__"].partition(".")[0])
        return enter(self)

    with open_store(bench.store, sweep) as store, warnings.catch_warnings(action="error"):
        monkeypatch.setattr(warnings.catch_warnings, "__enter__", spy)
        sweep.kind.warm_up()
        assert fill(store, sweep, 1e-9) == cells_of(sweep.grid)
    assert "popdesign" not in callers


@pytest.mark.slow
def test_a_worker_with_threads_still_shows_warnings_afterwards(bench):
    def shown():
        lines, usual = [], warnings.showwarning
        warnings.showwarning = lambda message, *_: lines.append(str(message))
        warnings.warn("mine", stacklevel=1)
        warnings.showwarning = usual
        return lines, warnings._showwarnmsg_impl.__name__  # a leaked recorder replaces that

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options["worker_dashboard_address"] = "127.0.0.1:0"
    with (
        LocalCluster(n_workers=1, threads_per_worker=4, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for number, text in enumerate(SWEEPS):
            file = bench.write(text, f"{number}.yaml")
            assert (run_sweep(file, bench.folder, client=client, progress=False).status == 1).all()
        assert list(client.run(shown).values()) == [(["mine"], "_showwarnmsg_impl")]
