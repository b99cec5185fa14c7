"""Counts with good and bad years, treatments, effort and releases, through the commands."""

from pathlib import Path

import pytest

from tests.support.paths import SUPPORT

pytestmark = pytest.mark.slow
FILES = SUPPORT / "count-files"
MANAGED = "reintroduction.csv --effort-column survey_days --added-column released --known x0=0"


@pytest.mark.parametrize(
    ("arguments", "growth_rate"),
    [
        ("shared-years.csv --observation negative-binomial", -0.023),
        ("long-lived.csv", 0.03),
        ("rising-effort.csv --observation poisson --effort-column effort_hours", -0.037),
        (MANAGED, -0.147),
        ("estimates-with-se.csv --error-column SE", -0.06),
    ],
)
def test_the_growth_rate_leads_and_no_lifetime_is_made_up(popdesign, arguments, growth_rate):
    answer, _ = popdesign(f"fit {FILES}/{arguments} --json")
    assert answer["growth_rate"] == pytest.approx(growth_rate, abs=0.008)
    assert answer["lifetime"] is None


def test_shared_years_are_no_trend_and_reach_the_next_design(popdesign):
    counts = f"{FILES}/shared-years.csv --observation negative-binomial"
    low, high = popdesign(f"fit {counts} --json")[0]["growth_rate_interval"]
    assert low < 0 < high
    low, high = popdesign(f"fit {counts} --noise none --json")[0]["growth_rate_interval"]
    assert high < 0
    out, _ = popdesign(f"design --pilot {counts} --x0 40 --n 2 --t-max 4 --step 1 --replicates 20")
    assert "the standard errors include it" in out
    [row] = [line.split() for line in out.splitlines() if line.startswith("  growth rate")]
    assert float(row[2]) == pytest.approx(-0.023, abs=0.008)


def test_a_drug_is_found_to_lower_births(popdesign):
    formulas = "--formula lam~dose --formula mu~dose"
    out, err = popdesign(f"fit {FILES}/plate-uneven-growth.csv {formulas}")
    assert "populations that differ" in out
    assert "lowers births" in out
    assert "raises deaths" not in out
    assert "warning" not in err
    assert Path("results/plate-uneven-growth-linear-fit.png").exists()


def test_a_forecast_after_releases_gives_the_risks(popdesign):
    answer, _ = popdesign(f"forecast {FILES}/{MANAGED} --ahead 20 --n 2 --below 10 --json")
    assert 0.15 < answer["extinct"][-1] < 0.35
    assert answer["risk"][0] == 0 < answer["extinct"][-1] < answer["risk"][-1]


def test_a_design_with_a_step_at_a_known_time(popdesign):
    command = "design --model linear --lam 0.5 --param mu=0.2 --x0 20 --n 2 --t-max 6 --step 1"
    effect = "--formula mu~step(3) --param mu:step(3)=0.7"
    assert popdesign(f"{command} {effect} --json")[0]["times"] == [3, 6]
