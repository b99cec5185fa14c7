"""The families of prior distribution."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError
from popdesign.engine.quantities import Quantity

_BINS = 20_000  # into which quadrature cuts a prior: more are slower, and fewer less accurate
_TAIL = 1e-12  # the probability beyond each end of the bins
_LEAST_RATIO = 1e-9  # of the first edge to the last, on the log scale


@dataclass(frozen=True)
class Prior:
    """A prior distribution for one parameter.

    Robust designs take an average or a worst case over priors, and `sample_posterior` combines
    them with counts. Make one with `Prior.gamma`, `Prior.beta`, `Prior.uniform`,
    `Prior.log_normal` or `Prior.uniform_tail`. The distribution is truncated to the interval from
    `low` to `high`, and renormalised.

    Attributes:
        text: The family and its parameters, for messages.
        distribution: The distribution before truncation. It has the methods `cdf`, `ppf` and
            `logpdf`, like those of `scipy.stats`.
        low: The least value that the parameter can take.
        high: The greatest value that the parameter can take.

    Raises:
        InputError: If the distribution has almost no mass from `low` to `high`.

    Examples:
        >>> import popdesign
        >>> prior = popdesign.Prior.gamma(mean=3, variance=1.5, low=0.1, high=25)
        >>> prior
        Prior(text='gamma(6, 0.5)', low=0.1, high=25)
        >>> round(float(prior.quantile(0.5)), 2)
        2.84
    """

    text: str
    distribution: Any = field(repr=False, compare=False)  # with scipy's cdf, ppf and logpdf
    low: float
    high: float
    _arguments: tuple[float, ...] = field(default=(), repr=False, compare=False)

    def __post_init__(self) -> None:
        if not self.low < self.high or np.ptp(self.distribution.cdf([self.low, self.high])) < 1e-9:
            raise InputError(
                f"{self.text} has no mass from {self.low:g} to {self.high:g}. Widen the bounds."
            )

    @property
    def definition(self) -> str:
        """The prior as a sweep file or a command writes it, with its bounds and all its digits."""
        family, numbers = self.text.partition("(")[0], [repr(float(x)) for x in self._arguments]
        if family != "uniform":
            numbers += [f"low={float(self.low)!r}"] * bool(self.low)
            numbers += [f"high={float(self.high)!r}"] * math.isfinite(self.high)
        return f"{family}({', '.join(numbers)})"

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
        """A gamma prior, for a rate. Give its shape and scale, or else its mean and variance.

        Args:
            shape: The shape, above 0.
            scale: The scale, above 0. The mean is shape × scale.
            mean: The mean before truncation.
            variance: The variance before truncation.
            low: The prior is truncated below this value.
            high: The prior is truncated above this value.

        Returns:
            The prior.

        Raises:
            InputError: Unless exactly one of the two pairs is given, with both values above 0.

        Examples:
            >>> import popdesign
            >>> popdesign.Prior.gamma(mean=3, variance=1.5).text
            'gamma(6, 0.5)'
        """
        from scipy import stats

        by_moments, (first, second) = _one_pair(
            "gamma", shape=shape, scale=scale, mean=mean, variance=variance
        )
        shape, scale = (first**2 / second, second / first) if by_moments else (first, second)
        distribution = stats.gamma(shape, scale=scale)
        return cls._of("gamma", (shape, scale), distribution, max(low, 0.0), high)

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
        """A beta prior, for a value from 0 to 1. Give its two shapes, or its mean and variance.

        Args:
            a: The first shape, above 0.
            b: The second shape, above 0. The mean is a / (a + b).
            mean: The mean before truncation.
            variance: The variance before truncation. It must be below mean × (1 − mean).
            low: The prior is truncated below this value.
            high: The prior is truncated above this value.

        Returns:
            The prior.

        Raises:
            InputError: Unless exactly one of the two pairs is given, with possible values.

        Examples:
            >>> import popdesign
            >>> popdesign.Prior.beta(mean=0.4, variance=0.04).text
            'beta(2, 3)'
        """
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
        return cls._of("beta", (a, b), stats.beta(a, b), max(low, 0.0), min(high, 1.0))

    @classmethod
    def uniform(cls, low: float, high: float) -> "Prior":
        """A uniform prior. It also gives the range of a parameter to a maximin criterion.

        Args:
            low: The least value.
            high: The greatest value.

        Returns:
            The prior.

        Raises:
            InputError: Unless both are finite, and `high` is above `low`.

        Examples:
            >>> import popdesign
            >>> float(popdesign.Prior.uniform(2, 5).quantile(0.5))
            3.5
        """
        from scipy import stats

        _positive("high − low", high - low)
        return cls._of("uniform", (low, high), stats.uniform(low, high - low), low, high)

    @classmethod
    def log_normal(
        cls, median: float, sigma: float, *, low: float = 0.0, high: float = math.inf
    ) -> "Prior":
        """A log-normal prior, for a rate that is known to within some factor.

        Args:
            median: The median before truncation, above 0.
            sigma: The standard deviation of the natural logarithm, above 0.
            low: The prior is truncated below this value.
            high: The prior is truncated above this value.

        Returns:
            The prior.

        Raises:
            InputError: If `median` or `sigma` is not above 0.

        Examples:
            >>> import popdesign
            >>> popdesign.Prior.log_normal(2, 0.3).quantile(0.975).round(2).item()
            3.6
        """
        from scipy import stats

        distribution = stats.lognorm(_positive("sigma", sigma), scale=_positive("median", median))
        return cls._of("log-normal", (median, sigma), distribution, max(low, 0.0), high)

    @classmethod
    def uniform_tail(
        cls, end: float, mass: float, *, low: float = 0.0, high: float = math.inf
    ) -> "Prior":
        """A vague prior that is flat from 0 to `end`, and decays exponentially beyond.

        Pagendam and Pollett use it in *Robust Optimal Observation of a Metapopulation*.

        Args:
            end: Where the flat part ends, above 0.
            mass: The probability of the flat part, between 0 and 1.
            low: The prior is truncated below this value.
            high: The prior is truncated above this value.

        Returns:
            The prior.

        Raises:
            InputError: If `end` or `mass` is out of its range.

        Examples:
            >>> import popdesign
            >>> popdesign.Prior.uniform_tail(10, 0.9).quantile(0.45).round(2).item()
            5.0
        """
        mass = Quantity("mass", "the mass of the flat part", 1e-6, 1 - 1e-6).check(mass)
        distribution = _UniformTail(_positive("end", end), mass)
        return cls._of("uniform-tail", (end, mass), distribution, max(low, 0.0), high)

    @classmethod
    def _of(cls, family: str, pair: tuple[float, ...], law: Any, low: float, high: float) -> Self:
        return cls(f"{family}({pair[0]:g}, {pair[1]:g})", law, low, high, pair)

    def quantile(self, level: Any) -> Any:
        """The quantile function of the truncated distribution.

        Args:
            level: A probability, or a numpy array of them.

        Returns:
            For each probability, the value that the parameter is below with that probability.

        Examples:
            >>> import popdesign
            >>> float(popdesign.Prior.uniform(2, 6).quantile(0.25))
            3.0
        """
        below, above = self.distribution.cdf([self.low, self.high])
        return np.clip(self.distribution.ppf(below + level * (above - below)), self.low, self.high)

    def gauss_rule(self, size: int) -> tuple[Floats, Floats]:
        """A Gaussian quadrature rule, for expectations under the prior.

        The rule is made for polynomials in log(x), because design criteria behave like powers of
        a rate near 0. If the parameter can be negative, it is made for polynomials in x.

        Args:
            size: The number of nodes.

        Returns:
            The nodes and their weights. The expectation of f is about `weights @ f(nodes)`.

        Examples:
            >>> import popdesign
            >>> nodes, weights = popdesign.Prior.gamma(mean=3, variance=1.5).gauss_rule(8)
            >>> round(float(weights @ nodes), 3)
            3.0
        """
        first, last = self.quantile(np.array([_TAIL, 1 - _TAIL]))
        if in_logs := self.low >= 0:
            edges = np.geomspace(max(first, _LEAST_RATIO * last), last, _BINS)
        else:
            edges = np.linspace(first, last, _BINS)
        scaled = np.log(edges) if in_logs else edges
        mass = np.diff(self.distribution.cdf(np.r_[self.low, edges[1:-1], self.high])).clip(0)
        nodes, weights = _gauss_quadrature((scaled[1:] + scaled[:-1]) / 2, mass / mass.sum(), size)
        return np.exp(nodes) if in_logs else nodes, weights


@dataclass(frozen=True)
class _UniformTail:
    """A flat density with an exponential tail, whose rate makes the density continuous."""

    end: float
    mass: float

    def _excess(self, x: Any) -> Any:
        """How far the log density at x is below that of the flat part."""
        return np.maximum(np.divide(x, self.end) - 1, 0) * self.mass / (1 - self.mass)

    def cdf(self, x: Any) -> Any:
        flat = self.mass * np.clip(np.divide(x, self.end), 0, 1)
        return flat - (1 - self.mass) * np.expm1(-self._excess(x))

    def ppf(self, level: Any) -> Any:
        tail = -(1 - self.mass) * np.log(np.clip((1 - level) / (1 - self.mass), 1e-300, 1))
        return (np.minimum(level, self.mass) + tail) * self.end / self.mass

    def logpdf(self, x: Any) -> Any:
        return math.log(self.mass / self.end) - self._excess(x)


def _gauss_quadrature(points: Floats, mass: Floats, size: int) -> tuple[Floats, Floats]:
    """The nodes and weights of Gauss's rule for a discrete distribution.

    This is the Golub-Welsch algorithm. The Lanczos iteration builds the orthogonal polynomials,
    and the nodes are the eigenvalues of their Jacobi matrix.
    """
    basis = np.zeros((size, len(points)))
    basis[0] = np.sqrt(mass)
    for j in range(1, size):
        vector = points * basis[j - 1]
        for _ in range(2):  # the second pass removes the rounding errors of the first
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
