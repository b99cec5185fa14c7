"""Priors: what is believed about a parameter before the study."""

import inspect
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from engine.arrays import Floats
from engine.errors import InputError, look_up, spelling
from engine.quantities import Quantity

_CELLS, _TAIL = 20_000, 1e-12


@dataclass(frozen=True)
class Prior:
    """A distribution, renormalised on [low, high]. Make one with `Prior.gamma` and its like."""

    text: str
    distribution: Any = field(repr=False, compare=False)  # with scipy's cdf, ppf and logpdf
    low: float
    high: float

    def __post_init__(self) -> None:
        if not self.low < self.high or np.ptp(self.distribution.cdf([self.low, self.high])) < 1e-9:
            raise InputError(
                f"{self.text} has no mass from {self.low:g} to {self.high:g}. Widen the bounds."
            )

    @classmethod
    def gamma(
        cls,
        shape: float | None = None,
        scale: float | None = None,
        *,
        mean: float | None = None,
        variance: float | None = None,
        low: float = 0.0,
        high: float = math.inf,
    ) -> "Prior":
        """By shape and scale, or by mean and variance."""
        from scipy import stats

        by_moments, (first, second) = _one_pair(
            "gamma", shape=shape, scale=scale, mean=mean, variance=variance
        )
        shape, scale = (first**2 / second, second / first) if by_moments else (first, second)
        return cls(
            f"gamma({shape:g}, {scale:g})", stats.gamma(shape, scale=scale), max(low, 0.0), high
        )

    @classmethod
    def beta(
        cls,
        a: float | None = None,
        b: float | None = None,
        *,
        mean: float | None = None,
        variance: float | None = None,
        low: float = 0.0,
        high: float = 1.0,
    ) -> "Prior":
        """By its two shapes, or by mean and variance."""
        from scipy import stats

        by_moments, (a, b) = _one_pair("beta", a=a, b=b, mean=mean, variance=variance)
        if by_moments:
            if not b < a * (1 - a):
                raise InputError(
                    f"no beta prior has mean {a:g} and variance {b:g}. The variance must be below "
                    "mean × (1 − mean)."
                )
            weight = a * (1 - a) / b - 1
            a, b = a * weight, (1 - a) * weight
        return cls(f"beta({a:g}, {b:g})", stats.beta(a, b), max(low, 0.0), min(high, 1.0))

    @classmethod
    def uniform(cls, low: float, high: float) -> "Prior":
        """Flat from low to high."""
        from scipy import stats

        _positive("high − low", high - low)
        return cls(f"uniform({low:g}, {high:g})", stats.uniform(low, high - low), low, high)

    @classmethod
    def log_normal(
        cls, median: float, sigma: float, *, low: float = 0.0, high: float = math.inf
    ) -> "Prior":
        """`sigma` is the standard deviation of the logarithm."""
        from scipy import stats

        law = stats.lognorm(_positive("sigma", sigma), scale=_positive("median", median))
        return cls(f"log-normal({median:g}, {sigma:g})", law, max(low, 0.0), high)

    @classmethod
    def uniform_tail(
        cls, end: float, mass: float, *, low: float = 0.0, high: float = math.inf
    ) -> "Prior":
        """Pagendam and Pollett's: `mass` is flat from 0 to `end`, and the rest decays beyond."""
        mass = Quantity("mass", "the mass of the flat part", 1e-6, 1 - 1e-6).check(mass)
        law = _UniformTail(_positive("end", end), mass)
        return cls(f"uniform-tail({end:g}, {mass:g})", law, max(low, 0.0), high)

    def quantile(self, level: Any) -> Any:
        """Of the renormalised distribution."""
        below, above = self.distribution.cdf([self.low, self.high])
        return np.clip(self.distribution.ppf(below + level * (above - below)), self.low, self.high)

    def gauss_rule(self, size: int) -> tuple[Floats, Floats]:
        """Nodes and weights that are exact for polynomials in log(x); in x, if x can be below 0.

        Criteria behave like powers of a rate near 0, which the logarithm makes smooth.
        """
        first, last = self.quantile(np.array([_TAIL, 1 - _TAIL]))
        in_logs = self.low >= 0
        edges = (
            np.geomspace(max(first, 1e-9 * last), last, _CELLS)
            if in_logs
            else np.linspace(first, last, _CELLS)
        )
        place = np.log(edges) if in_logs else edges
        mass = np.diff(
            self.distribution.cdf(np.concatenate([[self.low], edges[1:-1], [self.high]]))
        ).clip(0)
        nodes, weights = _lanczos((place[1:] + place[:-1]) / 2, mass / mass.sum(), size)
        return np.exp(nodes) if in_logs else nodes, weights


def parse_prior(text: str) -> Prior:
    """From text such as 'gamma(mean=3.5, variance=0.72, low=0.1, high=25)'."""
    example = "Write it like gamma(mean=3.5, variance=0.72, low=0.1, high=25) or uniform(2, 5)."
    if not (parts := re.fullmatch(r"\s*([\w-]+)\s*\((.*)\)\s*", str(text))):
        raise InputError(f"{text!r} is not a prior. {example}")
    make = look_up(parts[1], _FAMILIES, "prior")
    signature, ordered, named = inspect.signature(make), list[float](), dict[str, float]()
    try:
        for name, _, number in (argument.rpartition("=") for argument in parts[2].split(",")):
            if name:
                named[spelling(name, signature.parameters, f"setting of {parts[1]}:")] = float(
                    number
                )
            else:
                ordered.append(float(number))
        signature.bind(*ordered, **named)
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(
            f"{text!r} needs numbers for {', '.join(signature.parameters)}. {example}"
        ) from None
    return make(*ordered, **named)


@dataclass(frozen=True)
class _UniformTail:
    end: float
    mass: float

    def _excess(self, x: Any) -> Any:
        """The tail's rate makes the density continuous."""
        return np.maximum(np.divide(x, self.end) - 1, 0) * self.mass / (1 - self.mass)

    def cdf(self, x: Any) -> Any:
        return self.mass * np.clip(np.divide(x, self.end), 0, 1) - (1 - self.mass) * np.expm1(
            -self._excess(x)
        )

    def ppf(self, level: Any) -> Any:
        tail = -(1 - self.mass) * np.log(np.clip((1 - level) / (1 - self.mass), 1e-300, 1))
        return (np.minimum(level, self.mass) + tail) * self.end / self.mass

    def logpdf(self, x: Any) -> Any:
        return math.log(self.mass / self.end) - self._excess(x)


def _lanczos(points: Floats, mass: Floats, size: int) -> tuple[Floats, Floats]:
    """Gauss's rule for a discrete measure, by Golub and Welsch's method."""
    basis = np.zeros((size, len(points)))
    basis[0] = np.sqrt(mass)
    for j in range(1, size):
        vector = points * basis[j - 1]
        for _ in range(2):
            vector -= basis[:j] @ vector @ basis[:j]
        basis[j] = vector / np.linalg.norm(vector)
    nodes, vectors = np.linalg.eigh(basis * points @ basis.T)
    return nodes, vectors[0] ** 2


def _positive(name: str, value: object) -> float:
    return Quantity(name, "this setting of a prior", above_low=True).check(value)


def _one_pair(family: str, **settings: float | None) -> tuple[bool, list[float]]:
    """Whether the second pair of settings is the one given, and its values."""
    names, given = list(settings), [name for name, value in settings.items() if value is not None]
    if given not in (names[:2], names[2:]):
        raise InputError(
            f"a {family} prior needs {' and '.join(names[:2])}, or else mean and variance."
        )
    return given == names[2:], [_positive(name, settings[name]) for name in given]


_FAMILIES: dict[str, Callable[..., Prior]] = {
    "gamma": Prior.gamma,
    "beta": Prior.beta,
    "uniform": Prior.uniform,
    "log-normal": Prior.log_normal,
    "uniform-tail": Prior.uniform_tail,
}
