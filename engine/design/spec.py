"""The specification of a design: checked values that can be kept, varied and solved again."""

from collections.abc import Mapping
from dataclasses import dataclass

from popdesign.engine.design.criteria import CRITERIA, check_priors
from popdesign.engine.design.space import Constraints
from popdesign.engine.errors import InputError
from popdesign.engine.information.spec import InformationSpec
from popdesign.engine.options import ByParameter, OneOf, Switch, Times, Topic, option
from popdesign.engine.priors import Prior
from popdesign.engine.priors.joint import JointPrior
from popdesign.engine.quantities import T_MAX, N, Quantity


@dataclass(frozen=True, kw_only=True)
class DesignSpec(InformationSpec):
    """The checked arguments of `optimal_design`."""

    n: int = option(1, N, Topic.COUNTS, "The number of counts.")
    t_max: float = option(1.0, T_MAX, Topic.COUNTS, "The end of the study.")
    criterion: str = option(
        "D",
        OneOf(CRITERIA, "criterion"),
        Topic.CRITERION,
        "What the times optimise. All but D, A, E and T need priors.",
    )
    priors: Mapping[str, Prior] = option(
        {},
        ByParameter(Prior, "{'lam': Prior.uniform(1, 2)}"),
        Topic.CRITERION,
        "For some parameters of the model or the counts, a prior in place of the assumed value.",
        is_time=True,
    )
    min_gap: float | None = option(
        None,
        Quantity("min_gap", "the least time between counts"),
        Topic.CONSTRAINTS,
        "The least time between counts, and before the first. By default it is 0, or a hundredth "
        "of the study for the diffusion.",
        is_time=True,
    )
    step: float | None = option(
        None,
        Quantity("step", "the time between possible visits", above_low=True),
        Topic.CONSTRAINTS,
        "Count only at multiples of this time, such as 1 for whole days.",
        is_time=True,
    )
    allowed: tuple[float, ...] | None = option(
        None,
        Times("allowed"),
        Topic.CONSTRAINTS,
        "Count only at these times. Those after the end of the study are passed over.",
        is_time=True,
    )
    fixed: tuple[float, ...] = option(
        (),
        Times("fixed"),
        Topic.CONSTRAINTS,
        "The times of visits that are settled already. They are among the n, and need not keep "
        "the other constraints.",
        is_time=True,
    )
    repeats: bool = option(
        True,
        Switch(),
        Topic.CONSTRAINTS,
        "Whether two counts may share a time. If not, and nothing else keeps them apart, the least "
        "gap becomes a hundredth of the study.",
    )
    compare: tuple[float, ...] | None = option(
        None,
        Times("compare"),
        Topic.PLAN,
        "The times of a schedule of your own, of any length, whose efficiency is wanted.",
    )
    optimizer: str = option(
        "gradient",
        OneOf(("gradient", "cross-entropy"), "optimizer"),
        Topic.COMPUTATION,
        "How the times are sought. The cross-entropy method is random, and slower.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_priors(self.priors, CRITERIA[self.criterion], self.timeline.parameters)
        if self.compare == ():
            raise InputError("the schedule to compare is empty. Give its times, or leave it out.")
        N.check(len(self.compare or [0]))
        if self.compare and self.compare[-1] > self.t_max:
            raise InputError(
                f"the schedule to compare goes on to time {self.compare[-1]:g}, after t_max = "
                f"{self.t_max:g}. Raise t_max, or leave the later times out."
            )

    @property
    def prior_dimensions(self) -> int:
        """The number of priors, for estimates of cost. A joint one has as few scenarios as two."""
        return min(len(self.priors), 2) if isinstance(self.priors, JointPrior) else len(self.priors)

    @property
    def constraints(self) -> Constraints:
        """The options that rule out some times."""
        is_unknown = self.initial != DesignSpec.initial and not self.is_continued
        own = self.step, self.allowed, self.fixed, self.repeats
        return Constraints(*own, 0.0 if is_unknown else 1.0, self.timeline.changes)
