"""Estimated against measured seconds, to check the methods' estimates of cost.

Run it on an idle machine with OPENBLAS_NUM_THREADS=1. A ratio far from 1 marks a constant to mend.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from measuring import median_seconds, show

from popdesign import SIS, Linear, Migration, Model, Prior, PureBirth
from popdesign.engine.design.problem import DesignProblem
from popdesign.engine.design.search import solve
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.information.choice import choose_method
from popdesign.engine.information.spec import InformationSpec

_REPEATS = 5


class Evaluation(NamedTuple):
    """One evaluation of the information, of n equally spaced counts up to time 1."""

    method: str
    model: Model
    n: int
    p: float = 0.5
    x0: int = 1
    rtol: float = 1e-9


EVALUATIONS = {
    "exact: closed form": Evaluation("exact", PureBirth(2), 5, p=1),
    "exact: pruned, small counts": Evaluation("exact", PureBirth(2), 3),
    "exact: pruned, large counts": Evaluation("exact", PureBirth(3), 4, x0=1000),
    "exact: merged, 8 counts": Evaluation("exact", PureBirth(1), 8, rtol=1e-4),
    "exact: merged, 20 counts": Evaluation("exact", PureBirth(4), 20, rtol=1e-3),
    "finite state: perfect counts": Evaluation("exact", Linear(2, 1), 4, p=1, x0=5),
    "finite state: every sequence": Evaluation("exact", SIS(4, 0.5, 55), 3, x0=5),
    "finite state: merged": Evaluation("exact", SIS(4, 0.5, 25), 10, x0=2, rtol=1e-3),
    "monte-carlo: 4 counts": Evaluation("monte-carlo", PureBirth(1), 4),
    "monte-carlo: 30 counts": Evaluation("monte-carlo", PureBirth(6), 30),
    "recurrence: 2 counts": Evaluation("recurrence", PureBirth(3), 2),
    "recurrence: 3 counts": Evaluation("recurrence", PureBirth(1), 3),
    "approximation": Evaluation("approximation", PureBirth(2), 2),
    "diffusion: closed form": Evaluation("diffusion", Linear(2, 1), 5, x0=100),
    "diffusion: 200 counts": Evaluation("diffusion", Linear(2, 1), 200, x0=100),
    "diffusion: moment equations": Evaluation("diffusion", Migration(2, 1, 5), 5, x0=100),
}
DESIGNS = {
    "design: formula": DesignSpec(model=PureBirth(2), n=5),
    "design: every pattern of ties": DesignSpec(model=PureBirth(1), n=4, p=0.5),
    "design: stepwise": DesignSpec(model=PureBirth(1), n=8, p=0.5, rtol=1e-3),
    "design: whole days": DesignSpec(model=PureBirth(0.1), n=3, t_max=20, p=0.8, step=1),
    "design: prior": DesignSpec(
        model=PureBirth(2), n=2, p=0.9, criterion="ElogD", priors={"lam": Prior.uniform(1, 3)}
    ),
    "design: finite state": DesignSpec(model=SIS(3, 0.3, 12), n=2, t_max=3, p=0.8, x0=2),
    "design: finite state, six counts": DesignSpec(
        model=Linear(0.5, 0.3), n=6, t_max=6, p=0.6, x0=5
    ),
    "design: perfect counts": DesignSpec(model=Linear(0.5, 0.2), n=8, t_max=4, x0=10),
    "design: diffusion": DesignSpec(model=Linear(2, 1), n=5, x0=100, method="diffusion"),
}


def compare(name: str, estimated: float, call: Callable[[], object]) -> None:
    """Show an estimate beside the median time of a call, after one call to warm it up."""
    call()
    measured = median_seconds(call, 0, _REPEATS)
    show(name, f"{estimated:9.2g} {measured:9.2g} {estimated / measured:7.2f}")


def evaluation(name: str, case: Evaluation) -> None:
    """Check the estimate for one evaluation. Each call has a new method, with empty caches."""
    spec = InformationSpec(model=case.model, p=case.p, x0=case.x0)
    times = np.arange(1, case.n + 1) / case.n
    method, rtol, seconds, _ = choose_method(case.method, spec.experiment(1.0), times, case.rtol)
    compare(name, seconds, lambda: type(method)().evaluate(spec.experiment(1.0), times, rtol))


if __name__ == "__main__":
    show("seconds", f"{'estimated':>9} {'measured':>9} {'ratio':>7}")
    for name, case in EVALUATIONS.items():
        evaluation(name, case)
    for name, spec in DESIGNS.items():
        compare(name, DesignProblem.of(spec).seconds, lambda s=spec: solve(DesignProblem.of(s)))
