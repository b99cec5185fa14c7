"""Results as DataFrames, Datasets and notebook displays."""

import numpy as np
import pytest

import popdesign
from popdesign import Linear, Poisson, Prior, PureBirth, PureDeath, Series


@pytest.fixture(scope="module")
def result():
    return popdesign.fit(PureDeath, Series([0, 1, 2], [40, 21, 9]))


@pytest.fixture(scope="module")
def posterior():
    result = popdesign.fit(Poisson, Series([0, 1, 3, 4], [0, 1, 2, 3]), transition="continuous")
    return popdesign.sample_posterior(result, {"lam": Prior.gamma(4, 1)}, steps=450)


def test_a_design_and_its_precision():
    design = popdesign.optimal_design(PureBirth(2), 3, p=0.9)
    assert design.to_dataframe().time.to_dict() == dict(enumerate(design.times, 1))
    errors = design.precision(4).to_dataset().standard_error
    assert errors.sel(parameter="lam") == pytest.approx(design.value**-0.5 / 2)
    for words in ("D-optimal design for PureBirth(lam=2)", "0.38", "growth_rate", "efficient"):
        assert words in design._repr_html_()


def test_information_and_drops():
    found = popdesign.fisher_information(Linear(1, 0.5), [0.5, 1], x0=5)
    assert found.to_dataframe().loc["lam", "mu"] == found.matrix[0, 1]
    assert found.to_dataset().matrix.sel(row="mu", column="mu") == found.matrix[1, 1]
    drops = popdesign.drop_values(PureBirth(2), 2, width=0.1)
    assert drops == [popdesign.Drop(0.5625, 0.625, "found")]
    assert drops.to_dataframe().loc[1].tolist() == [0.5625, 0.625, "found"]
    assert "exact" in found._repr_html_()
    assert "0.5625" in drops._repr_html_()


def test_a_fit_and_what_follows_from_it(result):
    frame = result.to_dataframe()
    assert frame.estimate.to_dict() == {"mu": result.model.mu, "growth_rate": result.growth_rate}
    assert frame.standard_error.tolist() == pytest.approx([result.standard_errors["mu"]] * 2)
    future = popdesign.forecast(result, [0, 50])
    assert future.to_dataframe()["50%"].to_dict() == {2: 9, 52: 0}
    spread, region = popdesign.bootstrap(result, 5), popdesign.likelihood_region(result)
    np.testing.assert_array_equal(spread.to_dataset().mu, spread.samples[:, 0])
    np.testing.assert_array_equal(region.to_dataframe().mu, region.points[:, 0])
    assert all("<table" in one._repr_html_() for one in (result, future, spread, region))


def test_paths_and_series_keep_their_text_as_text():
    paths = popdesign.simulate(PureBirth(1), [1, 2], p=0.5, paths=300, seed=1)
    np.testing.assert_array_equal(paths.to_dataset()["count"], paths.counts)
    assert paths._repr_html_().count("<tr") < 50
    assert "&lt;b&gt;pond" in Series([0], [3], "<b>pond")._repr_html_()


def test_each_walker_is_a_chain(posterior):
    chains = posterior.to_dataset().lam
    assert chains.sizes == {"chain": 16, "draw": 300}
    # A rejected move repeats a walker's own last value, and no other's.
    assert (chains.diff("draw") == 0).mean() > 0.1 > (chains.diff("chain") == 0).mean()
    assert "R-hat" in posterior._repr_html_()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_posterior_converts_for_arviz(posterior):
    import arviz

    converted = posterior.to_arviz()
    assert converted.posterior["lam"].mean() == pytest.approx(posterior.mean["lam"])
    assert float(arviz.rhat(converted)["lam"]) == pytest.approx(posterior.r_hat, abs=0.03)
