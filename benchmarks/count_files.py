"""How often honest counts are questioned or cut, and how often codes, totals and methods are found.

Every table is simulated, and read by `read_counts` as a DataFrame. Give the number of tables for
each row as an argument; the default is 1,000.
"""

import logging
import sys
from collections.abc import Callable

import numpy as np
import pandas as pd
from measuring import show

from popdesign import InputError, read_counts

Random = np.random.Generator
Simulator = Callable[[Random, tuple[int, int]], np.ndarray]


def birth_death(random: Random, shape: tuple[int, int], low: float, high: float) -> np.ndarray:
    """Linear birth and death in small steps, from equal or uneven starts, seen in part or whole."""
    start = np.exp(random.uniform(np.log(low), np.log(high)))
    spread = random.choice([0, 0.7]) * random.normal(size=shape[0])
    sizes = [np.ceil(start * np.exp(spread)).astype(int)]
    mu, growth = random.choice([0, 0.1, 0.5]), random.uniform(-2, 4) / shape[1]
    lam, mu = mu + max(growth, 0), mu + max(-growth, 0)
    for _ in range(4 * (shape[1] - 1)):
        sizes.append(
            random.binomial(sizes[-1], np.exp(-mu / 4)) + random.poisson(sizes[-1] * lam / 4)
        )
    return random.binomial(np.array(sizes[::4]).T, random.choice([1, 0.8, 0.3]))


def surveys(random: Random, shape: tuple[int, int], dispersion: float = 0.05) -> np.ndarray:
    """Negative binomial counts of sites that drift."""
    level = random.uniform(2, 4) + random.normal(0, 0.5, (shape[0], 1))
    means = np.exp(level + random.normal(0, 0.05, shape).cumsum(axis=1))
    return random.poisson(means * random.gamma(1 / dispersion, dispersion, shape))


def outbreaks(random: Random, shape: tuple[int, int]) -> np.ndarray:
    """One count in ten is 5 to 100 times the usual."""
    factors = np.exp(random.uniform(np.log(5), np.log(100), shape) * (random.random(shape) < 0.1))
    return random.poisson(surveys(random, shape) * factors)


def flocks(random: Random, shape: tuple[int, int]) -> np.ndarray:
    """Erratic counts, often 0, that are estimated to one or two digits."""
    counts = 5 * surveys(random, shape, 1.5) * (random.random(shape) < 0.7)
    unit = 10 ** np.maximum(np.log10(counts + 0.5).astype(int) - random.integers(2), 0)
    return np.rint(counts / unit).astype(int) * unit


HONEST: dict[str, Simulator] = {
    "birth and death, from 1 to 5": lambda random, shape: birth_death(random, shape, 1, 5),
    "birth and death, from 5 to 1,000": lambda random, shape: birth_death(random, shape, 5, 1000),
    "Poisson counts of about 1": lambda random, shape: random.poisson(1, shape),
    "surveys": surveys,
    "erratic surveys": lambda random, shape: surveys(random, shape, 0.7),
    "outbreaks": outbreaks,
    "rounded flocks with zeros": flocks,
}


def long_table(counts: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """A row for each count."""
    site, year = np.indices(counts.shape)
    named = {"site": site, "year": 2001 + year, "count": counts} | columns
    return pd.DataFrame({name: values.ravel() for name, values in named.items()})


def outcome(table: pd.DataFrame, series: int) -> str:
    """Whether the table is asked about, or loses a series, or is read whole."""
    try:
        return "cut" if len(read_counts(table).series) < series else "read"
    except InputError:
        return "asked"


def with_code(random: Random, counts: np.ndarray, code: int) -> str:
    """One count in twenty, and at least one, is replaced by the code."""
    counts.flat[random.choice(counts.size, counts.size // 20 + 1, replace=False)] = code
    return outcome(long_table(counts), len(counts))


def with_words(random: Random, counts: np.ndarray, factor: float) -> str:
    """A column of two words, drawn at random or else changing halfway, with the counts."""
    is_late = np.indices(counts.shape)[1] >= counts.shape[1] / 2
    is_second = is_late if factor != 1 else random.random(counts.shape) < 0.5
    counts = random.binomial(counts, np.where(is_second, factor, 1))
    return outcome(long_table(counts, wie=np.where(is_second, "Boot", "Land")), len(counts))


def main(tables: int) -> None:
    """Print the share of the tables, of 1 to 200 series and 4 to 30 times, with each outcome."""
    logging.disable(logging.WARNING)

    def row(name: str, trial: Callable[[Random, np.ndarray], str], simulate: Simulator) -> None:
        random, found = np.random.default_rng(0), []
        for _ in range(tables):
            shape = random.choice([1, 2, 3, 4, 6, 12, 50, 200]), random.choice([4, 6, 10, 30])
            found.append(trial(random, simulate(random, shape)))
        shares = (f"{word} {found.count(word) / tables:6.1%}" for word in ("asked", "cut"))
        show(name, "  ".join(shares))

    for name, simulate in HONEST.items():
        row(f"honest: {name}", lambda _, x: outcome(long_table(x), len(x)), simulate)
    row("honest: surveys, with unrelated words", lambda r, x: with_words(r, x, 1), surveys)
    for code in (999, 9998, 888, 99, 0):
        row(f"surveys with the code {code}", lambda r, x, c=code: with_code(r, x, c), surveys)
    row("surveys with a method that finds half", lambda r, x: with_words(r, x, 0.5), surveys)
    row(
        "surveys with their total",
        lambda _, x: outcome(long_table(np.vstack([x, x.sum(axis=0)])), len(x) + 1),
        lambda random, shape: surveys(random, (shape[0] + 1, shape[1])),
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
