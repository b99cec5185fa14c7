"""How counts arise from a population. Information, fits, simulation and plans all use this.

A new distribution of the counts is a subclass of `CountDistribution` in a file of its own, with an
entry in `COUNT_DISTRIBUTIONS`. Outside this folder, only the information's methods for pure birth
assume that counts are binomial.
"""

from popdesign.engine.errors import InputError
from popdesign.engine.models import Model
from popdesign.engine.observation.base import DISPERSION, CountDistribution, FirstCount, Start
from popdesign.engine.observation.binomial import Binomial
from popdesign.engine.observation.log_normal import LogNormal, OverdispersedBinomial
from popdesign.engine.observation.negative_binomial import NegativeBinomial
from popdesign.engine.observation.poisson import PoissonCount, PoissonSize
from popdesign.engine.observation.sizes import MEAN_X0, FixedSize, SizeDistribution

__all__ = [
    "COUNT_DISTRIBUTIONS",
    "DISPERSION",
    "INITIAL_SIZES",
    "MEAN_X0",
    "Binomial",
    "CountDistribution",
    "FirstCount",
    "FixedSize",
    "PoissonSize",
    "SizeDistribution",
    "Start",
    "count_distribution",
    "initial_size",
]

COUNT_DISTRIBUTIONS: dict[str, type[CountDistribution]] = {
    "binomial": Binomial,
    "poisson": PoissonCount,
    "negative-binomial": NegativeBinomial,
    "log-normal": LogNormal,
    "overdispersed-binomial": OverdispersedBinomial,
}
INITIAL_SIZES: dict[str, type[SizeDistribution]] = {"fixed": FixedSize, "poisson": PoissonSize}


def count_distribution(name: str, p: float, dispersion: float | None) -> CountDistribution:
    """The distribution of this name. It must be given a dispersion if it has one, and only then."""
    kind = COUNT_DISTRIBUTIONS[name]
    if DISPERSION not in kind.quantities:
        if dispersion is not None:
            raise InputError(
                f"dispersion is {dispersion:g}, but {name} counts have none. Set observation to "
                "negative-binomial, or leave it out."
            )
        return kind(p)
    if dispersion is None:
        raise InputError(
            f"{name} counts need a dispersion. Give one, such as 0.01 for an error of 10%."
        )
    return kind(p, dispersion)  # type: ignore[call-arg]


def initial_size(name: str, x0: float, model: Model, may_be_0: bool = False) -> SizeDistribution:
    """The distribution of this name, with the mean x0, if the model can start there."""
    if INITIAL_SIZES[name] is FixedSize:
        return FixedSize(0 if may_be_0 and x0 == 0 else model.check_start(x0))
    if MEAN_X0.check(x0) > model.largest:
        raise InputError(f"x0 is {x0:g}, above the ceiling of {model.largest:g}. Lower it.")
    return PoissonSize(float(x0), ceiling=model.largest)
