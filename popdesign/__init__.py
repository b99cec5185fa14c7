"""When to count a population to learn its birth and death rates best.

Make a model, such as `PureBirth` or `Linear`, and give it to `optimal_design` for the best times,
or to `fisher_information` for what given times would tell. `fit` estimates the rates from counts,
and `run_sweep` computes a whole grid of problems. Each name is loaded when it is first used.

Examples:
    >>> import popdesign
    >>> design = popdesign.optimal_design(popdesign.PureBirth(lam=2), n=3, t_max=1, p=0.9)
    >>> design.times.round(2).tolist()
    [0.39, 0.64, 1.0]
"""

import lazy_loader

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
