"""Priors: what is believed about a parameter before the study."""

from popdesign.engine.priors.distributions import Prior as Prior
from popdesign.engine.priors.parsing import parse_prior as parse_prior
