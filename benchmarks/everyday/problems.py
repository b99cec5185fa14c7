"""Seven ordinary design problems with the best times known, and seeded random problems."""

from typing import Any, NamedTuple

import numpy as np

from popdesign import SIS, Linear, MMInf, Model, PureBirth, PureDeath, Ricker
from popdesign.engine.arrays import Floats
from popdesign.engine.models import MODELS


class Problem(NamedTuple):
    """A model, some times that end with the study, and the other arguments of a call."""

    model: Model
    times: Floats
    options: dict[str, Any]

    def __str__(self) -> str:
        options = ", ".join(f"{name}={value}" for name, value in self.options.items() if value)
        return f"{self.model!r}, {options}, n={len(self.times)}, t_max={self.times[-1]:.4g}"


def _problem(model: Model, times: list[float], **options: Any) -> Problem:
    return Problem(model, np.array(times, float), options)


ORDINARY = [
    _problem(PureDeath(0.3), [2.364, 3.684, 5.336, 7.541, 10], x0=40, p=0.7),
    _problem(MMInf(2, 0.4), [0, 0, 4.584, 6.501, 8.227, 10], x0=5, p=0.5, estimate_p=True),
    _problem(SIS(1, 0.3, 30), [1.729, 3.051, 4.473, 5.914, 7.150, 8], x0=3, p=0.8),
    _problem(PureBirth(0.3), [0, 0, 0, 8], x0=5, p=0.5, estimate_p=True),
    _problem(Linear(0.5, 0.3), [1.313, 2.043, 3.131, 4.165, 6, 6], x0=5, p=0.6),
    _problem(Linear(0.5, 0.3), [1.448, 2.446, 3.851, 6], x0=20, p=0.6),
    _problem(
        Ricker(0.6, 0.25, 0.01, 1), [6.471, 10.732, 14.616, 18.522, 22.094, 25],
        x0=5, p=0.7, known=["c"],
    ),
]  # fmt: skip
FEW_FOUNDERS = _problem(Linear(2, 1), [2, 4, 6, 8], x0=3, p=0.5)
_NAMES = [name for name in MODELS if name != "logistic"]


def random_problem(seed: int, counts: range, founders: tuple[float, float]) -> Problem:
    """Draw a problem. Successive seeds go through every built-in model."""
    random, name = np.random.default_rng(seed), _NAMES[seed % len(_NAMES)]

    def scale(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    lam, x0, shape = scale(0.3, 1.5), int(scale(*founders)), random.uniform(0.8, 1.8)
    mu, room = lam * random.uniform(0.1, 1.1), int(x0 * scale(1.3, 8)) + 8
    crowded = (lam, 0.6 * mu, 1 / room, shape)
    # Verhulst's birth rate must not reach 0 at a whole size, where it would have no derivative.
    values = {
        "pure-birth": (lam,),
        "linear": (lam, mu),
        "sis": (lam, 0.6 * mu, room),
        "verhulst": (lam, 0.6 * mu, 1 / (2 * room + 0.5), 0.5 / room),
        "pure-death": (mu,),
        "migration": (lam, 1.3 * mu, random.uniform(0.5, 4)),
        "moran": (lam, mu, *random.uniform(0.02, 0.3, 2), room),
        "poisson": (lam * (4 + x0 / 3),),
        "mm1": (lam * (4 + x0 / 10), mu * (5 + x0 / 10)),
        "mm-inf": (lam * room / 2, mu),
        "loss": (lam * room / 2, mu, room),
    }
    model = MODELS[name](*values.get(name, crowded))
    n, end = int(random.choice(counts)), random.uniform(0.6, 2.5) / max(abs(lam - mu), lam / 2)
    times = np.sort(random.random(n)) + np.arange(1, n + 1) / n
    times *= min(end, 2.5 / lam if name == "pure-birth" else end) / times[-1]
    if n > 2 and random.random() < 0.3:
        times[-2] = times[-1]
    if n > 2 and random.random() < 0.15:
        times[0] = 0
    rates = list(model.parameters)
    known = [rate for i, rate in enumerate(rates) if i > 2 or (i == 2 and random.random() < 0.65)]
    estimate_p = name == "pure-birth" or (len(rates) - len(known) < 3 and random.random() < 0.25)
    p = 1.0 if random.random() < 0.12 and not estimate_p else round(random.uniform(0.15, 0.97), 2)
    return Problem(model, times, {"x0": x0, "p": p, "known": known, "estimate_p": estimate_p})
