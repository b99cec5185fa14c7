"""Designs under the diffusion, on one core, beside the papers' cross-entropy optimiser."""

import functools
import warnings

from measuring import median_seconds, show

from popdesign import SIS, AccuracyWarning, Linear, Prior, optimal_design

STARFISH = {
    "model": SIS(alpha=3.5, rho=1 / 8, ceiling=55),
    "n": 3,
    "t_max": 5,
    "x0": 2,
    "min_gap": 2 / 52,
}
INFORMATIVE = {
    "alpha": Prior.gamma(mean=3.5, variance=0.72, low=0.1, high=25),
    "rho": Prior.beta(mean=0.125, variance=0.01, low=0.01),
}
VAGUE = {"alpha": Prior.uniform_tail(10, 0.9, low=0.1, high=40), "rho": Prior.uniform(0.01, 1)}
LOCAL = {
    "linear, diffusion, n = 5": {
        "model": Linear(2, 1),
        "n": 5,
        "t_max": 5,
        "x0": 100,
        "method": "diffusion",
    },
    "sis, diffusion, n = 5": STARFISH | {"n": 5, "method": "diffusion"},
}
ROBUST = {
    f"sis, diffusion, ED with the {name} priors": STARFISH
    | {"criterion": "ED", "priors": priors, "method": "diffusion"}
    for name, priors in (("informative", INFORMATIVE), ("vague", VAGUE))
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", AccuracyWarning)
    optimal_design(**LOCAL["sis, diffusion, n = 5"])
    for name, problem in LOCAL.items():
        fast, slow = (
            median_seconds(functools.partial(optimal_design, **problem, optimizer=optimizer))
            for optimizer in ("gradient", "cross-entropy")
        )
        show(name, f"{1e3 * fast:.0f} ms; cross-entropy takes {slow / fast:.1f} times as long")
    for name, problem in ROBUST.items():
        show(name, f"{median_seconds(functools.partial(optimal_design, **problem)):.2f} s")
