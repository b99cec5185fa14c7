"""Method 'auto' gives a true error or refuses, and so does an unknown on its boundary."""

import math
import re

import numpy as np
import pytest

from benchmarks.everyday.accuracy import diffusion_ratios, linear_problem
from benchmarks.everyday.problems import Problem, random_problem
from popdesign import (
    MM1,
    SIS,
    InputError,
    Linear,
    Migration,
    MMInf,
    Moran,
    Prior,
    PureBirth,
    PureDeath,
    Ricker,
    Verhulst,
    custom_model,
    fisher_information,
    optimal_design,
)
from popdesign.engine.design.diagnostics.sample_size import complete_information, fewest_visits
from popdesign.engine.design.drops.search import drops_problem
from popdesign.engine.design.problem import DesignProblem
from popdesign.engine.design.search import solve
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.errors import UnreliableError
from popdesign.engine.information.diffusion.method import Diffusion
from popdesign.engine.information.finite_state.method import FiniteState
from popdesign.engine.information.matrices import standard_errors
from popdesign.engine.information.method import LARGEST_BOUND, Choice
from popdesign.engine.information.spec import InformationSpec

pytestmark = pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
BOOM = Linear(3, 1)
WIDE = {"lam": Prior.uniform(1, 5)}


@pytest.mark.parametrize(
    "call",
    [
        lambda **k: fisher_information(BOOM, [2, 5], p=0.9, **k),
        lambda **k: fisher_information(Linear([1.1, 3], 1), [2, 5], p=0.9, **k),
        lambda **k: optimal_design(BOOM, 2, 5, p=0.9, **k),
        lambda **k: optimal_design(BOOM, 2, 5, p=0.9, step=1, **k),
        lambda **k: optimal_design(Linear(4, 1), 2, 3, x0=100, criterion="ElogD", priors=WIDE, **k),
        lambda **k: fewest_visits(DesignSpec(model=BOOM, t_max=5, p=0.9, **k), 0.9, 100, None),
    ],
)
def test_auto_refuses_an_unknown_error_and_the_diffusion_can_still_be_asked_for(call):
    with pytest.raises(UnreliableError, match=r"few founders.*shorter study.*method 'diffusion'"):
        call()
    assert call(method="diffusion")


def test_pure_birth_keeps_to_its_own_methods_where_the_diffusion_is_unsound():
    assert not drops_problem(DesignSpec(model=PureBirth(3), n=60, x0=30, p=0.8)).choice.fallback


def test_a_quick_exact_search_takes_over_where_the_best_times_are_beyond_the_diffusion():
    spec = DesignSpec(model=Linear(1, 0.5), n=2, x0=5)
    rough = DesignProblem.of(DesignSpec(model=spec.model, n=2, x0=5, method="diffusion"))
    choice = rough.choice._replace(fallback=rough.choice.method)
    found = solve(DesignProblem(spec, rough.experiment, rough.space, choice, None))
    assert found.problem.choice.method.name == "exact"


def test_no_diagnostic_rests_on_an_unknown_error():
    design = optimal_design(Linear(4, 1), 3, 4, x0=75, p=0.9, compare=[1e-4, 2, 4])
    assert design.method == "diffusion"
    assert math.isnan(design.efficiency_compared)
    # Twice the death rate leaves the size too uncertain, and half of it does not.
    guesses = {(g.parameter, g.factor): g.efficiency for g in design.wrong_guesses()}
    assert math.isnan(guesses["mu", 2])
    assert 0.9 < guesses["mu", 0.5] <= 1
    experiment, windows = design.request.experiment(4), design.windows(0.3)
    assert Diffusion().leading_error(experiment, windows[:, 0]) <= LARGEST_BOUND
    assert (windows[:, 0] < design.times).all()


def test_the_limit_of_a_complete_record_is_not_taken_from_an_unfair_mean():
    spec = InformationSpec(model=SIS(2, 1, 5000))
    assert np.isnan(complete_information(spec.experiment(10))).all()


def stated_and_true_errors(model, times, options):
    experiment = InformationSpec(model=model, **options).experiment(times[-1])
    found = Choice(Diffusion(), 1e-9, 0, Diffusion()).evaluate(experiment, np.array(times))
    if math.isnan(found.error) or FiniteState().seconds(experiment, np.array(times), 1e-3) > 1:
        return None
    exact = fisher_information(model, times, method="exact", rtol=1e-3, **options).matrix
    ours, true = (standard_errors(m, np.eye(len(exact))) ** 2 for m in (found.matrix, exact))
    is_finite = np.isfinite(ours)
    of_variances = np.abs(ours[is_finite] / true[is_finite] - 1).max(initial=0)
    return found.relative_error, max(of_variances, np.abs(found.matrix - exact).max() / exact.max())


def test_the_stated_error_covers_the_exact_method():
    problems = [random_problem(seed, range(2, 4), (400, 1000)) for seed in range(900, 920)]
    # The means and covariances barely tell these unknowns apart, so skewness matters.
    problems.append((Verhulst(0.43, 0.12, 1e-4, 1e-4), [0.5, 1.3, 2.1, 3], {"x0": 1700, "p": 0.85}))
    noisy = {"observation": "negative-binomial", "dispersion": 0.016, "estimate": ["dispersion"]}
    problems.append((PureDeath(0.05), [3, 5, 7], {"x0": 1500, "p": 0.7, **noisy}))
    errors = [pair for problem in problems if (pair := stated_and_true_errors(*problem))]
    assert len(errors) >= 10
    assert all(true < stated for stated, true in errors)


def test_unknowns_that_only_skewness_tells_apart_have_no_known_error():
    model, times, options = Verhulst(0.54, 0.32, 0.0013, 0.0013), [0.85, 2.7, 2.7], {"x0": 300}
    experiment = InformationSpec(model=model, p=0.9, **options).experiment(2.7)
    exact, rough = (
        standard_errors(
            fisher_information(model, times, p=0.9, method=m, rtol=1e-3, **options).matrix,
            np.eye(4),
        )
        for m in ("exact", "diffusion")
    )
    assert ((rough / exact) ** 2 > 1 + LARGEST_BOUND).all()
    assert Diffusion().leading_error(experiment, np.array(times)) < LARGEST_BOUND
    assert Diffusion().error_bound(experiment, np.array(times))[0] > 1


NOISY = {"observation": "negative-binomial", "dispersion": 0.01}
HERD = {"model": Linear(0.25, 0.15), "x0": 100_000, **NOISY}


def test_the_bound_is_for_what_is_of_interest_and_other_errors_are_left_out():
    with pytest.raises(UnreliableError, match="--interest growth-rate"):
        optimal_design(n=4, t_max=10, **HERD)
    with pytest.raises(UnreliableError, match="--interest growth-rate"):
        fisher_information(times=[3, 6, 10], interest="mu", **HERD)
    design = optimal_design(n=4, t_max=10, interest="growth-rate", **HERD)
    # The logarithms of the counts are a regression through a known start.
    by_hand = 0.1 / np.linalg.norm(design.times)
    assert design.precision().standard_errors == {"growth_rate": pytest.approx(by_hand, rel=0.01)}
    assert "no standard error is given for lam, mu" in design.accuracy_cautions[-1].message
    assert design.fewest_replicates(0.1) == 1
    for call in (design.fewest_replicates, design.fewest_visits):
        with pytest.raises(UnreliableError, match="mu, whose standard error is not known"):
            call(0.9, "mu", *[1000] * (call == design.fewest_visits))


def test_a_nuisance_keeps_a_standard_error_that_is_bounded_or_was_asked_for():
    quiet = {"model": HERD["model"], "x0": 10**6, "p": 0.99}
    for options in (quiet, HERD | {"method": "diffusion"}):
        design = optimal_design(n=4, t_max=10, interest="growth-rate", **options)
        assert list(design.precision().standard_errors) == ["lam", "mu", "growth_rate"]


def test_the_bound_for_an_interest_covers_the_exact_method():
    problem = Problem(Linear(0.25, 0.15), np.array([0.5, 1]), {"x0": 1500, **NOISY})
    spec = InformationSpec(model=problem.model, interest="growth-rate", **problem.options)
    assert Diffusion().error_bound(spec.experiment(1), problem.times)[1] == ("lam", "mu")
    of_all, of_interest = diffusion_ratios(problem)
    assert math.isnan(of_all)
    assert of_interest < 1


@pytest.mark.parametrize("seed", [80, 100, 136, 324])  # the worst of those that set the factor
def test_the_bound_for_linear_rates_covers_the_exact_method(seed):
    assert max(diffusion_ratios(linear_problem(seed))) < 1


def by_cumulants(model, x0, times):
    """A perfect count is a sum of many independent lineages, so three cumulants give its score."""

    def cumulants(lam, mu, gap):
        mean = np.exp((lam - mu) * gap)
        more = lam * (mean - 1) / (lam - mu)  # the mean of a geometric number, if any are left
        second, third = mean * (1 + 2 * more), mean * (1 + 6 * more + 6 * more**2)
        return np.array([mean, second - mean**2, third - 3 * mean * second + 2 * mean**3])

    total, size = 0, x0
    for gap in np.diff(times, prepend=0):
        stepped = cumulants(*(np.array([[model.lam], [model.mu]]) + 1e-20j * np.eye(2)), gap)
        (mean, variance, third), (d_mean, d_variance, _) = stepped.real[:, 0], stepped.imag * 1e20
        rest = d_variance - d_mean * third / variance
        total += size * np.outer(d_mean, d_mean) / variance + np.outer(rest, rest) / variance**2 / 2
        size *= mean
    return total


@pytest.mark.parametrize(
    ("model", "x0", "t_max"),
    [(Linear(1, 0.2), 60, 12), (Linear(1, 0.2), 100, 7), (Linear(1, 0.8), 800, 25)],
)
def test_a_hundred_founders_are_answered_where_they_outgrow_the_exact_method(model, x0, t_max):
    design = optimal_design(model, 3, t_max, x0=x0)
    assert design.method == "diffusion"
    rows = np.array([[1, 0], [0, 1], [1, -1]])
    ours, true = (
        standard_errors(m, rows) for m in (design.matrix, by_cumulants(model, x0, design.times))
    )
    assert np.abs((ours / true) ** 2 - 1).max() < design.error / design.matrix.max() / 2


def test_only_linear_rates_get_the_lower_bound():
    def bound(model):
        return Diffusion().leading_error(
            InformationSpec(model=model, x0=100).experiment(7), np.array([4.0, 7])
        )

    power = custom_model(lambda z, b, c: b * z**c, lambda z, d: d * z)
    assert bound(Own(1, 0.2)) == pytest.approx(bound(Linear(1, 0.2)), rel=1e-3)
    assert bound(Linear(1, 0.2)) < LARGEST_BOUND
    assert min(bound(SIS(1, 0.2, 10**6)), bound(power(b=1, c=1, d=0.2))) > LARGEST_BOUND
    with pytest.raises(UnreliableError, match=r"more than 17% \(here 19.4%\)"):
        optimal_design(Linear(1, 0.2), 3, 12, x0=40, p=0.9)


@pytest.mark.parametrize("seed", range(12))
def test_auto_never_promises_more_than_a_complete_record(seed):
    """A record of a linear process holds the mean time lived, over each rate."""
    random = np.random.default_rng(seed)
    lam, mu, x0 = random.uniform(2, 4), random.uniform(0.3, 1.5), int(10 ** random.uniform(2.5, 6))
    times, p = np.sort(random.uniform(0.2, 5, 2 + 3 * seed)), random.choice([0.3, 0.9, 1])
    times[-1] = 8
    found = fisher_information(Linear(lam, mu), times, x0=x0, p=p)
    lived = x0 * math.expm1((lam - mu) * 8) / (lam - mu)
    limit = math.sqrt((lam + mu) / lived)
    [promised] = standard_errors(found.matrix, np.array([[1.0, -1.0]]))
    assert found.method == "diffusion"
    assert promised**2 * (1 + found.error / found.matrix.max()) > limit**2


Own = custom_model(lambda z, b: b * z, lambda z, d: d * z)
AT_ZERO = [
    (Linear(2, 0), "mu"),
    (Linear(0, 1), "lam"),
    (Linear(alpha=1, rho=0), "rho"),
    (SIS(2, 0, 20), "mu"),
    (PureDeath(0), "mu"),
    (Migration(1, 1, 0), "a"),
    (MM1(1, 0), "mu"),
    (MMInf(0, 1), "lam"),
    (Moran(1, 2, 0, 0.1, 10), "a"),
    (Own(1, 0), "d"),
]


@pytest.mark.parametrize(
    ("model", "name"), [*AT_ZERO, (Ricker(2, 1, 0, 1), "a"), (Moran(1, 2, 0.1, 1, 10), "b")]
)
@pytest.mark.parametrize("method", ["auto", "diffusion"])
def test_an_unknown_on_its_boundary_is_refused(model, name, method):
    for call in (
        lambda: fisher_information(model, [0.5, 1], p=0.95, method=method),
        lambda: optimal_design(model, 4, p=0.95, method=method),
    ):
        with pytest.raises(UnreliableError, match=f"boundary.*--known {name}.*small"):
            call()
    if len(model.parameters) > 1:
        assert name not in fisher_information(model, [1], p=0.95, known=[name]).parameters


@pytest.mark.parametrize(("model", "name"), AT_ZERO)
def test_so_is_one_that_is_as_good_as_on_it_and_the_advice_works(model, name):
    with pytest.raises(UnreliableError, match=f"near a boundary.*--known {name}") as refusal:
        DesignProblem.of(DesignSpec(model=model.replace(**{name: 1e-9}), n=4, p=0.95))
    least = float(re.search(r"at least (\S+) above 0", str(refusal.value))[1])
    assert least <= 0.01
    DesignProblem.of(DesignSpec(model=model.replace(**{name: least}), n=4, p=0.95))


@pytest.mark.parametrize(
    "options", [{"p": 1}, {"p": 0}, {"p": 1 - 1e-9}, {"p": 1, "observation": "poisson"}]
)
def test_an_estimated_p_must_be_inside_its_range(options):
    with pytest.raises(UnreliableError, match=r"p is .*boundary.*not estimate it"):
        fisher_information(Linear(1, 0.5), [1, 2], x0=5, estimate_p=True, **options)


def test_rare_events_are_no_boundary_where_a_study_would_see_them():
    assert optimal_design(Linear(2, 0.01), 2, p=0.95)
    assert fisher_information(Linear(1, 1e-6), [1, 2], x0=10**6, p=0.5)
    assert fisher_information(Linear(1, 1e-6), [6, 12], method="diffusion")  # by growing large
    assert fisher_information(Linear(1, 0.5), [1e-6, 2e-6])
    assert fisher_information(Ricker(1, 0.5, 1e-6, 1), [1, 2], known=["c"], interest="growth-rate")
    assert optimal_design(PureBirth(1e-9), 2, p=0.5)
    with pytest.raises(InputError, match="near a boundary"):
        fisher_information(Linear(1, 1e-9), [1, 2])


def test_the_information_on_a_dispersion_is_regular_at_zero():
    """There it is half the squared mean, for each count."""
    options = {"observation": "negative-binomial", "estimate": ["dispersion"], "known": ["mu"]}
    found = fisher_information(PureDeath(0), [1, 2], x0=5, dispersion=1e-9, **options)
    assert found.matrix.item() == pytest.approx(25, rel=1e-4)


def test_a_known_value_may_differ_from_the_model_by_rounding():
    for mu, known in ((0.1 + 0.2, 0.3), (0.3, np.float32(0.3)), ([0.1 + 0.2, 0.5], [0.3, 0.5])):
        assert fisher_information(Linear(0.6, mu), [1], known={"mu": known}).parameters == ("lam",)
    for known in (0.30001, "0.3", None, [0.3, 0.3]):
        with pytest.raises(InputError, match="mu is known to be"):
            fisher_information(Linear(0.6, 0.3), [1], known={"mu": known})
