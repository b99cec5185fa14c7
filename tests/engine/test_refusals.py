"""Bad or extreme input to models, priors and simulation gets a message that names it."""

from types import SimpleNamespace

import numpy as np
import pytest

from popdesign import (
    SIS,
    InputError,
    Linear,
    Loss,
    Poisson,
    PureDeath,
    Series,
    custom_model,
    fisher_information,
    fit,
    simulate,
    simulate_events,
)
from popdesign.engine.priors import parse_prior
from popdesign.engine.simulation.quick import quick_paths

Hinged = custom_model(
    lambda z, a, b: a * z * (z < 3) + (z == 3) * np.maximum(b - 1, 0), lambda z: 0 * z
)
Explosive = custom_model(lambda z, a: a * z * z, lambda z: 0 * z)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate(Linear(1, 1), [1], method=None), "the method is empty"),
        (lambda: custom_model(lambda z: z, lambda z: z), "have no parameter"),
        (lambda: simulate(SIS(1, 1, 5), [1], x0=6, initial="poisson"), "above the ceiling of 5"),
        (lambda: parse_prior("uniform(lo=1, high=2)"), "Did you mean 'low'"),
        (lambda: Linear(10**400, 1), "lam is inf"),
        (lambda: simulate(Linear(1, 1), range(6), paths=10**7), "over the limit"),
        (lambda: simulate_events(PureDeath(1), 99, survive=True, seed=1), "under 1 in 1,000"),
        (lambda: fisher_information(Hinged(1, 1), [1, 2]), "the information is infinite"),
        (lambda: fit(PureDeath, Series([0, 1], [9000, 5000]), estimator="em"), "limit is 1,500"),
        (
            lambda: fisher_information(Loss(4e11, 4e11, 50), [1], x0=2, p=0.5, method="exact"),
            "too many to follow",
        ),
        (
            lambda: quick_paths(
                Poisson(1e18), np.ones(1, int), np.ones(1), np.random.default_rng(0)
            ),
            "grows beyond",
        ),
    ],
)
def test_the_message_names_the_fault(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("solver", ["goes on and on", "gives up"])
def test_a_mean_that_explodes_is_refused(monkeypatch, solver):
    if solver == "gives up":
        monkeypatch.setattr(
            "scipy.integrate.solve_ivp", lambda *_, **__: SimpleNamespace(success=False)
        )
    monkeypatch.setattr("popdesign.engine.markov.moments._MOST_EVALUATIONS", 100)
    with pytest.raises(InputError, match="grows without bound"):
        fisher_information(Explosive(1), [5], x0=100, method="diffusion")


def test_sizes_whose_probabilities_are_lost_to_rounding_are_not_followed(monkeypatch):
    lost = np.arange(3), np.full((2, 3), np.nan)
    monkeypatch.setattr("popdesign.engine.markov.truncation._marginals", lambda *_: lost)
    with pytest.raises(InputError, match="more memory than the limit allows"):
        fisher_information(SIS(1.25, 1, 99), [1, 2], x0=3, p=0.5, method="exact")
