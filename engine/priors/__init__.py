"""Priors: what is believed about a parameter before the study."""

from engine.priors.distributions import Prior as Prior
from engine.priors.parsing import parse_prior as parse_prior
