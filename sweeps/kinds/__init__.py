"""The kinds of sweep, by name."""

from pkgutil import resolve_name

from popdesign.sweeps.kinds.base import Kind

_CLASSES = (
    "fisher:FisherKind",
    "design:DesignKind",
    "drops:DropsKind",
    "simulate:SimulateKind",
    "study:StudyKind",
)
KINDS: dict[str, type[Kind]] = {
    kind.name: kind for kind in (resolve_name(f"{__name__}.{name}") for name in _CLASSES)
}
