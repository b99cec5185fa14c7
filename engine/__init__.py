"""The mathematics of popdesign: models, Fisher information, optimal designs and fits."""

from engine.dates import Calendar
from engine.design.drops.brackets import Drop
from engine.design.drops.search import drop_values
from engine.design.optimal import optimal_design
from engine.design.result import Design
from engine.design.schedules import becker_kersting
from engine.errors import AccuracyWarning, InputError
from engine.inference.fitting import Fit, fit
from engine.inference.uncertainty.bootstrap import Bootstrap, bootstrap
from engine.inference.uncertainty.forecasts import Forecast, forecast
from engine.inference.uncertainty.posterior import Posterior, sample_posterior
from engine.inference.uncertainty.regions import Region, likelihood_region, profile_intervals
from engine.information.fisher import Information, fisher_information
from engine.markov.transitions import transition_probability
from engine.models.base import Model
from engine.models.custom import custom_model
from engine.models.logistic import SIS, Linear, PureBirth
from engine.models.populations import (
    Hassell,
    MaynardSmith,
    Migration,
    Moran,
    PureDeath,
    Ricker,
    Verhulst,
)
from engine.models.queues import MM1, Loss, MMInf, Poisson
from engine.observation.series import Series
from engine.priors import Prior
from engine.simulation.paths import Simulation, simulate, simulate_events

__all__ = [
    "MM1",
    "SIS",
    "AccuracyWarning",
    "Bootstrap",
    "Calendar",
    "Design",
    "Drop",
    "Fit",
    "Forecast",
    "Hassell",
    "Information",
    "InputError",
    "Linear",
    "Loss",
    "MMInf",
    "MaynardSmith",
    "Migration",
    "Model",
    "Moran",
    "Poisson",
    "Posterior",
    "Prior",
    "PureBirth",
    "PureDeath",
    "Region",
    "Ricker",
    "Series",
    "Simulation",
    "Verhulst",
    "becker_kersting",
    "bootstrap",
    "custom_model",
    "drop_values",
    "fisher_information",
    "fit",
    "forecast",
    "likelihood_region",
    "optimal_design",
    "profile_intervals",
    "sample_posterior",
    "simulate",
    "simulate_events",
    "transition_probability",
]
