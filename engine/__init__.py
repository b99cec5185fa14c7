"""The mathematics of popdesign: population models, Fisher information and optimal designs."""

from engine.design.brackets import Drop
from engine.design.drops import drop_values
from engine.design.optimal import Design, optimal_design
from engine.design.priors import Prior
from engine.design.schedules import becker_kersting
from engine.errors import AccuracyWarning, InputError
from engine.information.fisher import Information, fisher_information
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
from engine.models.simulation import Simulation, simulate, simulate_events

__all__ = [
    "MM1",
    "SIS",
    "AccuracyWarning",
    "Design",
    "Drop",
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
    "Prior",
    "PureBirth",
    "PureDeath",
    "Ricker",
    "Simulation",
    "Verhulst",
    "becker_kersting",
    "custom_model",
    "drop_values",
    "fisher_information",
    "optimal_design",
    "simulate",
    "simulate_events",
]
