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

from popdesign._packages import import_own

_PACKAGES = [import_own(name) for name in ("engine", "sweeps", "pipeline")]
_HOMES = {name: package for package in _PACKAGES for name in getattr(package, "__all__", ())}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from pipeline.version import VERSION

        return VERSION
    if name not in _HOMES:
        raise AttributeError(f"module 'popdesign' has no attribute {name!r}")
    return getattr(_HOMES[name], name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
