"""The best times at which to count."""

import logging
from collections.abc import Iterable, Mapping
from typing import Any

from popdesign.engine.cautions import warn_of
from popdesign.engine.design.problem import DesignProblem
from popdesign.engine.design.result import Design
from popdesign.engine.design.search import solve
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.limits import PATIENT_SECONDS
from popdesign.engine.models import Model
from popdesign.engine.options import documents
from popdesign.engine.priors import Prior

logger = logging.getLogger(__name__)


@documents(DesignSpec)
def optimal_design(
    model: Model,
    n: int,
    t_max: float = DesignSpec.t_max,
    *,
    p: float = DesignSpec.p,
    x0: float = DesignSpec.x0,
    known: Iterable[str] = DesignSpec.known,
    estimate_p: bool = DesignSpec.estimate_p,
    rtol: float = DesignSpec.rtol,
    method: str = DesignSpec.method,
    criterion: str = DesignSpec.criterion,
    priors: Mapping[str, Prior] | None = None,
    min_gap: float | None = None,
    optimizer: str = DesignSpec.optimizer,
    seed: int = DesignSpec.seed,
    compare: Iterable[float] | None = None,
    step: float | None = None,
    allowed: Iterable[float] | None = None,
    fixed: Iterable[float] | None = None,
    repeats: bool = DesignSpec.repeats,
    interest: Iterable[str] = DesignSpec.interest,
    initial: str = DesignSpec.initial,
    observation: str = DesignSpec.observation,
    dispersion: float | None = None,
    estimate: Iterable[str] = DesignSpec.estimate,
    environment: float = DesignSpec.environment,
    synchrony: float = DesignSpec.synchrony,
    heterogeneity: float = DesignSpec.heterogeneity,
    populations: int = 1,
    formula: Iterable[str] = DesignSpec.formula,
    coefficients: Mapping[str, float] | None = None,
    covariates: Mapping[str, Any] | None = None,
) -> Design:
    """Find the n times up to t_max at which counts tell most about a model's parameters.

    By default the design is D-optimal: it maximises the determinant of the Fisher information at
    the model's values. Times may be tied, and the last need not be t_max. If p is 0, every count
    is at t_max. The answer depends on the arguments alone.

    Args:
        model: The population, at the assumed values of its parameters.
        {options}

    Returns:
        The times, with their information, and methods that turn them into a plan.

    Raises:
        InputError: For a value out of range, an ill-posed criterion, constraints that cannot be
            met, parameters that no such design can identify, or work beyond the limits on cost.

    Examples:
        >>> import popdesign
        >>> model = popdesign.PureBirth(lam=0.2)
        >>> popdesign.optimal_design(model, n=3, t_max=10, p=0.9).times.round(1).tolist()
        [3.9, 6.4, 10.0]
        >>> popdesign.optimal_design(model, n=3, t_max=10, p=0.9, step=1, fixed=[2]).times.tolist()
        [2.0, 6.0, 10.0]
    """
    design = design_for(DesignSpec.from_arguments(locals()))
    warn_of(design.accuracy_cautions)
    return design


def design_for(spec: DesignSpec) -> Design:
    """`optimal_design` for a specification. It does not warn."""
    problem = DesignProblem.of(spec)
    if problem.seconds > PATIENT_SECONDS:
        message = "This design will take roughly %.0f min. Fewer counts are far quicker."
        logger.info(message, problem.seconds / 60)
    return Design.of(solve(problem), spec.compare)
