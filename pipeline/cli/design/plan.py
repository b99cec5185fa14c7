"""All that the design command reports, gathered from a design within a few seconds."""

from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Annotated

import numpy as np

from popdesign.engine.design.diagnostics.precision import REPLICATES, TARGET, Precision
from popdesign.engine.design.diagnostics.risks import cautions
from popdesign.engine.design.diagnostics.sensitivity import FACTOR
from popdesign.engine.design.diagnostics.windows import EFFICIENCY
from popdesign.engine.design.result import Design
from popdesign.engine.errors import InputError
from popdesign.engine.inference.fitting import Fit
from popdesign.engine.limits import PLAN_SECONDS
from popdesign.engine.options import Topic
from popdesign.engine.study.noise import Noise
from popdesign.pipeline.cli.help import described, switch
from popdesign.pipeline.cli.output import OUTPUT
from popdesign.pipeline.cli.values import Clock
from popdesign.pipeline.counts.visits import Visit, written
from popdesign.pipeline.outputs import check_picture, saving_picture


@dataclass(frozen=True)
class PlanOptions:
    """The options that leave the times alone. They are checked before any search begins."""

    replicates: Annotated[
        int | None,
        described(Topic.PLAN, "The number of populations.  [default: 1, or as --target needs]"),
    ] = None
    target: Annotated[
        float | None, described(Topic.PLAN, "A relative standard error to reach, such as 0.1.")
    ] = None
    target_of: Annotated[
        str | None,
        described(
            Topic.PLAN,
            "One unknown, or growth-rate.  [default: the --interest, or every unknown]",
            "NAME",
        ),
    ] = None
    efficiency: Annotated[
        float, described(Topic.PLAN, "The efficiency that any times in the windows must keep.")
    ] = 0.95
    wrong_by: Annotated[
        float, described(Topic.PLAN, "The factor by which a guess may be wrong.")
    ] = 2.0
    full: Annotated[bool, switch("--full", Topic.PLAN, "Leave nothing out, however slow.")] = False
    sheet: Annotated[Path | None, described(OUTPUT, "Write a CSV sheet to fill in.", "FILE")] = None
    plot: Annotated[Path | None, described(OUTPUT, "Draw the plan: PNG, PDF or SVG.", "FILE")] = (
        None
    )

    def __post_init__(self) -> None:
        values = self.replicates, self.target, self.efficiency, self.wrong_by
        for quantity, value in zip((REPLICATES, TARGET, EFFICIENCY, FACTOR), values, strict=True):
            if value is not None:
                quantity.check(value)
        if self.target_of and self.target is None:
            raise InputError(f"--target-of is {self.target_of}, but there is no --target. Add one.")
        if self.plot:
            check_picture(self.plot, "--plot")
        if self.sheet:
            from popdesign.pipeline.counts.field_sheet import check_sheet

            check_sheet(self.sheet, 0)


class Plan:
    """None stands for what was not asked for, or is `left_out`: by name, with its rough seconds."""

    def __init__(self, design: Design, options: PlanOptions, clock: Clock, fit: Fit | None) -> None:
        self.design, self.options, self.clock, self.fit = design, options, clock, fit
        self.fewest_replicates = None
        if options.target and not design.request.is_continued:
            self.fewest_replicates = design.fewest_replicates(options.target, options.target_of)
        self.precision = design.precision(options.replicates or self.fewest_replicates or 1)
        costs = {} if options.full else design.costs(options.wrong_by)
        self.left_out = slow = {part: x for part, x in costs.items() if x > PLAN_SECONDS[part]}
        if options.sheet or options.plot:  # These need the windows, however slow they are.
            slow.pop("windows", None)
        self.windows = None if "windows" in slow else design.windows(options.efficiency)
        self.missed_visits = None if "missed_visits" in slow else design.missed_visits()
        factor = options.wrong_by
        self.wrong_guesses = None if "wrong_guesses" in slow else design.wrong_guesses(factor)
        self.risks = design.risks()
        self.under_noise = design.under_noise(self.precision.replicates)
        self.cautions = cautions(self.risks, design.request, design.times)

    @property
    def errors_so_far(self) -> dict[str, float]:
        """The standard errors that any earlier counts give by themselves."""
        spec = self.design.request
        if spec.earlier is None:
            return {}
        alone = replace(spec.experiment(spec.t_max), earlier=None)
        return Precision.of(spec.earlier.information, alone, 1).standard_errors

    @property
    def visits(self) -> list[Visit]:
        """The visits, as they are written out."""
        times = self.design.times
        windows = np.column_stack([times, times]) if self.windows is None else self.windows
        return written(times, windows, self.clock.calendar)[1]

    def as_data(self) -> dict[str, object]:
        """The plan, for --json."""
        design, options, (calendar, unit) = self.design, self.options, self.clock
        visits, guesses = self.visits if calendar else None, self.wrong_guesses
        gains = design.gains(self.precision.replicates)
        return {
            **{f.name: getattr(design, f.name) for f in fields(design) if f.repr},
            **asdict(self.precision),
            "gains": {name: asdict(gain) for name, gain in gains.items()},
            "windows": self.windows,
            "window_efficiency": options.efficiency,
            "missed_visits": self.missed_visits,
            "wrong_guesses": None if guesses is None else [asdict(guess) for guess in guesses],
            "noise": (design.request.noise or Noise()).parameters,
            "under_noise": self.under_noise and self.under_noise._asdict(),
            "risks": asdict(self.risks),
            "cautions": [*(one.message for one in design.accuracy_cautions), *self.cautions],
            "target": options.target,
            "fewest_replicates": self.fewest_replicates,
            "time_unit": unit,
            "dates": visits and [visit.when for visit in visits],
            "window_dates": None if self.windows is None else visits and [v[1:] for v in visits],
            "sheet": options.sheet and str(options.sheet),
            "plot": options.plot and str(options.plot),
            "left_out": list(self.left_out),
            "estimates": self.fit and self.fit.estimates,
            "standard_errors_so_far": self.errors_so_far or None,
        }

    def save(self) -> None:
        """Write the sheet and the picture, if they were asked for."""
        design, windows, (calendar, unit) = self.design, self.windows, self.clock
        if sheet := self.options.sheet:
            from popdesign.pipeline.counts.field_sheet import write_sheet

            write_sheet(
                design, sheet, replicates=self.precision.replicates, windows=windows,
                calendar=calendar, time_unit=unit,
            )  # fmt: skip
        if plot := self.options.plot:
            from popdesign.pipeline.report.figures.design import plot_design

            figure = plot_design(design, windows=windows, calendar=calendar, time_unit=unit)
            with saving_picture(plot, "--plot") as draft:
                figure.savefig(draft, dpi=160)
