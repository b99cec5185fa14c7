"""The Fisher information of a schedule of counts."""

from collections.abc import Iterable

from numpy.typing import ArrayLike

from engine.cautions import warn_of
from engine.information.broadcasting import arrays_of, check_labels, information_over
from engine.information.evaluation import information_for
from engine.information.result import Information
from engine.information.spec import InformationSpec
from engine.models import Model
from engine.options import documents
from engine.quantities import checked_schedules


@documents(InformationSpec)
def fisher_information(
    model: Model,
    times: Iterable[float] | ArrayLike,
    *,
    p: ArrayLike = InformationSpec.p,
    x0: ArrayLike = InformationSpec.x0,
    known: Iterable[str] = InformationSpec.known,
    estimate_p: bool = InformationSpec.estimate_p,
    rtol: float = InformationSpec.rtol,
    method: str = InformationSpec.method,
    gradient: bool = False,
    seed: int = InformationSpec.seed,
    interest: Iterable[str] = InformationSpec.interest,
    initial: str = InformationSpec.initial,
    observation: str = InformationSpec.observation,
    dispersion: ArrayLike | None = None,
    estimate: Iterable[str] = InformationSpec.estimate,
) -> Information:
    """Compute the Fisher information that counts at given times hold about a model's parameters.

    It is the covariance of the score, the gradient of the log-likelihood, over all the counts
    that one population might give. Method 'monte-carlo' aims at a standard error of 0.1%, unless
    `rtol` is 1e-4 or more.

    The model's values, `p`, `x0` and `dispersion` may be arrays, and `times` may hold many
    schedules along its last axis. They broadcast together as in numpy, and each element of the
    result is what a call of its own would give. Arrays of xarray and pandas broadcast by the names
    of their dimensions and are paired by their labels, which the result keeps.

    Args:
        model: The population, at the supposed values of its parameters.
        times: When it is counted, in any order. Equal times are independent recounts.
        {options}
        gradient: Also differentiate in the times. That is exact for method 'exact', and
            otherwise by finite differences. Tied times move apart in the order given.

    Returns:
        The matrix, with the names of its unknowns, its error and the method used.

    Raises:
        InputError: For a value out of range, or work beyond the limits on cost.

    Examples:
        >>> import popdesign
        >>> found = popdesign.fisher_information(popdesign.PureBirth(lam=2), [0.5, 1], p=0.9)
        >>> round(found.matrix.item(), 4)
        1.3625

        Three birth rates, each with two detection probabilities:

        >>> model = popdesign.PureBirth(lam=[[1], [2], [3]])
        >>> found = popdesign.fisher_information(model, [0.5, 1], p=[0.5, 0.9])
        >>> found.matrix.shape
        (3, 2, 1, 1)
        >>> round(found.matrix[1, 1].item(), 4)
        1.3625
    """
    arguments, schedules = locals(), checked_schedules(times)
    if arrays := arrays_of(model, times, arguments):
        check_labels(arrays)
        found = information_over(arguments, schedules, gradient)
    else:
        found = information_for(InformationSpec.from_arguments(arguments), schedules, gradient)
    warn_of(found.accuracy_cautions)
    return found
