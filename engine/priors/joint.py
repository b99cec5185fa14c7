"""A prior under which the parameters depend on each other."""

from collections.abc import Mapping

from popdesign.engine.arrays import Floats
from popdesign.engine.priors.distributions import Prior


class JointPrior(dict[str, Prior]):
    """Equally likely sets of values, in `nodes`. As a mapping, it gives the range of each."""

    def __init__(self, nodes: Mapping[str, Floats]) -> None:
        self.nodes = {name: values for name, values in nodes.items() if values.max() > values.min()}
        super().__init__({name: Prior.uniform(x.min(), x.max()) for name, x in self.nodes.items()})
