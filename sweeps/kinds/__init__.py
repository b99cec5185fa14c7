"""The kinds of sweep, by name."""

from sweeps.kinds.base import Kind
from sweeps.kinds.design import DesignKind
from sweeps.kinds.drops import DropsKind
from sweeps.kinds.fisher import FisherKind
from sweeps.kinds.simulate import SimulateKind
from sweeps.kinds.study import StudyKind

KINDS: dict[str, type[Kind]] = {
    kind.name: kind for kind in (FisherKind, DesignKind, DropsKind, SimulateKind, StudyKind)
}
