"""Where to cut off the tails of a node's distributions, and what that is charged."""

import math

from engine.compiled.jit import inline
from engine.information.pure_birth.filtering.nodes import Step

# Tails that are cut off at a probability c are charged TAIL_COST * c times the information that
# remains, because they are long and their scores are large. They may use TAIL_SHARE of a tolerance.
# All three were set by trial. They trade speed for safety, and benchmarks/accuracy.py checks them.
TAIL_COST, TAIL_SHARE, _LOOSEST_CUTOFF = 2000.0, 0.1, 1e-4
# So was this, which the tests of gradients for many founders check.
_FEW_FOUNDERS = 100


@inline
def tail_cutoff(step: Step, tolerance: float, seen: float) -> float:
    """Return the probability at which the tails of a node with D near `seen` use their share."""
    return min(TAIL_SHARE / TAIL_COST * tolerance / (1 + seen * step.remaining), _LOOSEST_CUTOFF)


def gradient_factor(x0: float) -> float:
    """Return the factor that lowers the cutoffs of a traversal with a gradient.

    The gradient is a covariance of R with scores that grow like the root of the population, and
    those magnify the noise that cut tails leave in R.
    """
    return 1 / math.sqrt(1 + x0 / _FEW_FOUNDERS)
