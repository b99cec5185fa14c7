import math

import numpy as np
import pytest

from popdesign.pipeline.run.tasks import Cells, run_tasks
from popdesign.pipeline.store.layout import SECONDS
from popdesign.sweeps.kinds.fisher import FisherKind
from popdesign.sweeps.revisions import ENGINE_REVISION

RANDOM = np.random.default_rng(0)
SIZE = 100
USUAL = {
    "lam": RANDOM.uniform(0.1, 2, SIZE),
    "p": RANDOM.choice([0, 0.3, 0.9, 1], SIZE),
    "t_max": RANDOM.uniform(0.5, 2, SIZE),
    "x0": RANDOM.choice([1.0, 5.0], SIZE),
}


def computed(kind, columns, seconds=math.inf):
    columns = USUAL | {name: np.broadcast_to(x, SIZE) + 0.0 for name, x in columns.items()}
    variables = kind.variables({name: np.unique(x) for name, x in columns.items()})
    return run_tasks(kind, Cells(columns, [*variables, SECONDS, ENGINE_REVISION]), seconds)


def then(first, rest, at):
    return np.where(np.arange(SIZE) < at, first, rest)


@pytest.mark.parametrize(
    ("settings", "columns", "single"),
    [
        ({}, {"n": 3}, 0),
        ({"schedule": [0.5, 0.5, 1], "rtol": 1e-4, "criterion": "E"}, {}, 0),
        ({}, {"n": 3, "t1": RANDOM.random(SIZE), "t2": RANDOM.random(SIZE)}, 0),
        ({}, {"t1": RANDOM.random(SIZE), "t2": RANDOM.random(SIZE)}, 0),
        ({}, {"n": then(2, 3, 90)}, 20),
        ({}, {"n": 2, "lam": then(1, 1000, 99)}, 20),
        ({}, {"n": 2, "x0": then(1, 0, 50)}, 84),
        ({"criterion": "A"}, {"n": 2, "p": 0.5}, SIZE),
        ({"schedule": "becker-kersting-approximate"}, {"n": 2}, SIZE),
        ({"method": "recurrence"}, {"n": 1}, SIZE),
    ],
)
def test_cells_in_bulk_are_what_they_would_be_one_by_one(settings, columns, single, monkeypatch):
    kind, compute, calls = FisherKind(**settings), FisherKind.compute, []
    monkeypatch.setattr("popdesign.pipeline.run.tasks._BRIEF_SECONDS", math.inf)
    monkeypatch.setattr(FisherKind, "compute", lambda *a: calls.append(a) or compute(*a))
    found = computed(kind, columns)
    assert (found.computed, len(calls)) == (SIZE, single)
    monkeypatch.setattr(FisherKind, "compute_many", lambda *_: None)
    expected = computed(kind, columns).results
    assert found.results.failures == expected.failures
    assert (found.results.rows.pop(SECONDS.name) > 0).all()
    for name, rows in found.results.rows.items():
        np.testing.assert_array_equal(rows, expected.rows[name], name)


def test_a_batch_in_bulk_stops_when_its_time_is_up():
    found = computed(FisherKind(), {"n": 2}, seconds=0)
    assert 0 < found.computed == len(found.results.rows["value"]) < SIZE
