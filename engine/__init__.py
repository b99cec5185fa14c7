"""The mathematics of popdesign: population models, Fisher information and optimal designs."""

from engine.design.brackets import Drop
from engine.design.drops import drop_values
from engine.design.optimal import Design, optimal_design
from engine.design.schedules import becker_kersting
from engine.errors import AccuracyWarning, InputError
from engine.information.fisher import Information, fisher_information
from engine.models import PureBirth

__all__ = [
    "AccuracyWarning",
    "Design",
    "Drop",
    "Information",
    "InputError",
    "PureBirth",
    "becker_kersting",
    "drop_values",
    "fisher_information",
    "optimal_design",
]
