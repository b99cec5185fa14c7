"""What good and bad periods would do to the errors of a design that assumes none."""

import math
from dataclasses import replace
from typing import NamedTuple

from popdesign.engine.arrays import Floats
from popdesign.engine.design.diagnostics.precision import Precision
from popdesign.engine.design.spec import DesignSpec
from popdesign.engine.errors import InputError
from popdesign.engine.information.mixed import Mixed
from popdesign.engine.models.growth import GROWTH_RATE

MODEST = 0.3  # the standard deviation that such noise gives the log size, over the whole study


class UnderNoise(NamedTuple):
    """With this `environment`, the standard error of `name` is `factor` times as large."""

    environment: float
    name: str
    factor: float


def under_noise(spec: DesignSpec, times: Floats, replicates: int) -> UnderNoise | None:
    """Both errors are by the same method, so that its own error cancels. None if it has none."""
    end = float(times[-1]) or 1.0
    environment = float(f"{MODEST / math.sqrt(end * min(end, 1)):.1g}")
    errors = []
    for amount in (1e-9 * environment, environment):
        try:
            noisy = replace(
                spec, environment=amount, populations=replicates, priors={}, criterion="D"
            )
            experiment = noisy.experiment(end)
            [[matrix]] = Mixed().batch(experiment, {}, spec.rtol)(times[None])
            precision = Precision.of(matrix + experiment.prior_information, experiment, replicates)
        except (InputError, ValueError):
            return None
        errors.append(precision.standard_errors)
    name = GROWTH_RATE if GROWTH_RATE in errors[0] else next(iter(errors[0]))
    if not 0 < errors[0][name] <= errors[1][name] * 1.001 < math.inf:
        return None
    return UnderNoise(environment, name, errors[1][name] / errors[0][name])
