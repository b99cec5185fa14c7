"""Cells on a boundary, or with an unknown error: they fail, and those that are stored are outdated.

Commit 3090801 wrote format-3-boundary.tar.gz, which has each store's sweep file beside `results`.
"""

import numpy as np
import pytest

from popdesign import open_results
from popdesign.engine.errors import UnreliableError
from popdesign.pipeline.store.arrays.reader import Reader
from popdesign.pipeline.store.state import read_state
from popdesign.sweeps.grid import columns_of, to_cells
from popdesign.sweeps.revisions import REVISION
from popdesign.sweeps.sweep import load_sweeps
from tests.support.stores import run_here, unpack

pytestmark = pytest.mark.usefixtures("unsynced")


def outdated(store):
    reader = Reader(store)
    contents = reader.read(reader.partitions[0].region)
    found = contents.outdated(reader.kind).ravel()
    return to_cells(columns_of(contents.axes, np.arange(found.size))), found.tolist()


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("kind: fisher\ngrid: {n: 2, lam: 1, mu: [0, 0.5], x0: 3}", "on the boundary"),
        ("kind: design\ngrid: {n: 2, lam: 1, mu: [0, 0.5], x0: 3}", "on the boundary"),
        ("kind: fisher\nestimate_p: true\ngrid: {n: 2, lam: 1, mu: 0.5, p: [0.9, 1]}", "boundary"),
        ("kind: fisher\ngrid: {n: 2, lam: 3, mu: 1, p: 0.9, t_max: [1, 5]}", "has a known error"),
        (
            "kind: study\nreplicates: 1\narea: false\ngrid: {n: 2, lam: 1, mu: [0, 0.5], x0: 3}",
            "design 'optimal': mu is 0, on the boundary",
        ),
    ],
)
def test_only_that_cell_fails_and_says_why(text, reason, bench):
    assert run_here(bench.write(f"model: linear\n{text}"), bench.store) == 1
    [failure] = read_state(bench.store).failures
    assert reason in failure["message"]


def test_a_given_schedule_is_studied_on_a_boundary_without_predictions(bench):
    text = "kind: study\nmodel: linear\nreplicates: 3\ndesigns: equal\ninterest: growth-rate\n"
    run_here(bench.write(text + "grid: {n: 2, lam: 1, mu: 0, x0: 20}"), bench.store)
    cell = open_results(bench.store).squeeze()
    predictions = [name for name in cell if name.endswith("_predicted") and "coverage" not in name]
    assert cell[predictions].to_dataarray().isnull().all()
    assert np.isfinite(
        cell[["median_absolute_error", "area", "growth_rate_rmse"]].to_dataarray()
    ).all()


@pytest.mark.parametrize("name", ["unknown-error", "unknown-error-design"])
def test_a_stored_cell_with_an_unknown_error_is_outdated(name, tmp_path):
    _, store = unpack("format-3", name, tmp_path)
    is_unknown = open_results(store).error.isnull().values.ravel().tolist()
    assert outdated(store)[1] == is_unknown
    assert 0 < read_state(store).outdated == sum(is_unknown) < len(is_unknown)


@pytest.mark.parametrize("name", ["fisher", "design", "detection", "labels", "priors", "custom"])
def test_the_outdated_cells_are_those_that_are_now_refused(name, tmp_path):
    file, store = unpack("format-3-boundary", name, tmp_path)
    [sweep], (cells, found) = load_sweeps(file), outdated(store)

    def is_refused(cell):
        try:
            sweep.kind.at(cell).compute(cell)
        except UnreliableError:
            return True
        return False

    assert (open_results(store).status == 1).all()
    assert found == list(map(is_refused, cells))
    assert 0 < sum(found) < len(found)


def test_a_study_on_a_boundary_stays_outdated_as_it_grows(tmp_path):
    file, store = unpack("format-3-boundary", "study", tmp_path)
    assert outdated(store)[1] == [False, True, False]  # the first failed
    file.write_text(file.read_text().replace("replicates: 1", "replicates: 2"))
    assert run_here(file, store) == 2
    assert open_results(store).engine_revision.values.ravel().tolist()[1:] == [1, REVISION]


@pytest.mark.parametrize("name", ["fisher", "design", "drops", "simulate", "study", "custom"])
def test_sound_cells_of_that_release_are_not_outdated(name, tmp_path):
    assert read_state(unpack("format-3", name, tmp_path)[1]).outdated == 0
