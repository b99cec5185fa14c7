"""The standard errors of many information matrices at once."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError
from engine.information.matrices import standard_errors
from engine.models import Model
from engine.models.growth import growth_depends_on, growth_gradient


def standard_errors_over(
    matrices: Floats, unknowns: Sequence[str], model: Model, values: Mapping[str, Floats]
) -> Floats:
    """A row for each matrix: the standard error of each unknown, and then of the growth rate.

    `values` has the model's parameters for each matrix. The growth rate's is NaN where no unknown
    bears on it.
    """
    count, k = len(matrices), len(unknowns)
    combinations = np.tile(np.eye(k + 1, k), (count, 1, 1))
    has_growth = np.zeros(count, bool)
    with suppress(InputError):  # a user's rates need not be defined between whole sizes
        has_growth |= growth_depends_on(model, unknowns, values)
        gradients = np.broadcast_to(growth_gradient(model, unknowns, values).T, (count, k))
        combinations[has_growth, k] = gradients[has_growth]
    errors, is_finite = np.full((count, k + 1), np.nan), np.isfinite(matrices).all(axis=(1, 2))
    errors[is_finite] = standard_errors(matrices[is_finite], combinations[is_finite])
    errors[~has_growth, k] = np.nan
    return errors
