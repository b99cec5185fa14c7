"""All that the design command reports, gathered from a design within a few seconds."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from engine import Design, InputError
from engine.arrays import Floats
from engine.design.diagnostics.precision import REPLICATES, TARGET, Precision
from engine.design.diagnostics.risks import Risks, cautions
from engine.design.diagnostics.sensitivity import FACTOR, WrongGuess
from engine.design.diagnostics.windows import EFFICIENCY
from pipeline.cli.options import Clock
from pipeline.counts.visits import Visit, written
from pipeline.errors import disk_errors, make_folder

# A part that would take longer than this waits for --full.
_PATIENCE = {"windows": 30.0, "missed_visits": 30.0, "wrong_guesses": 10.0}
_PICTURES = (".png", ".pdf", ".svg")


@dataclass(frozen=True)
class Questions:
    """The options that leave the times alone. They are checked before any search begins."""

    replicates: int | None
    target: float | None
    target_of: str | None
    efficiency: float
    wrong_by: float
    full: bool
    sheet: Path | None
    plot: Path | None

    def __post_init__(self) -> None:
        for quantity, value in (
            (REPLICATES, self.replicates),
            (TARGET, self.target),
            (EFFICIENCY, self.efficiency),
            (FACTOR, self.wrong_by),
        ):
            if value is not None:
                quantity.check(value)
        if self.target_of and self.target is None:
            raise InputError(f"--target-of is {self.target_of}, but there is no --target. Add one.")
        if self.plot and self.plot.suffix.lower() not in _PICTURES:
            raise InputError(f"--plot is {self.plot}. End its name in .png, .pdf or .svg.")
        if self.sheet:
            from pipeline.counts.field_sheet import check_sheet

            check_sheet(self.sheet, 0)


@dataclass(frozen=True, eq=False)
class Answer:
    """None stands for what was not asked for, or is `left_out`: by name, with its rough seconds."""

    design: Design
    questions: Questions
    clock: Clock
    precision: Precision
    fewest_replicates: int | None
    windows: Floats | None
    missed_visits: Floats | None
    wrong_guesses: list[WrongGuess] | None
    risks: Risks
    cautions: list[str]
    left_out: dict[str, float]

    @classmethod
    def of(cls, design: Design, asked: Questions, clock: Clock) -> "Answer":
        """A sheet or a picture needs the windows, however slow they are."""
        fewest = design.fewest_replicates(asked.target, asked.target_of) if asked.target else None
        costs = {} if asked.full else design.costs(asked.wrong_by)
        slow = {part: seconds for part, seconds in costs.items() if seconds > _PATIENCE[part]}
        if asked.sheet or asked.plot:
            slow.pop("windows", None)
        return cls(
            design,
            asked,
            clock,
            design.precision(asked.replicates or fewest or 1),
            fewest,
            None if "windows" in slow else design.windows(asked.efficiency),
            None if "missed_visits" in slow else design.missed_visits(),
            None if "wrong_guesses" in slow else design.wrong_guesses(asked.wrong_by),
            risks := design.risks(),
            cautions(risks, design.request.p, design.times),
            slow,
        )

    @property
    def visits(self) -> list[Visit]:
        """As they are written."""
        times = self.design.times
        windows = np.column_stack([times, times]) if self.windows is None else self.windows
        return written(times, windows, self.clock.calendar)[1]

    def as_data(self) -> dict[str, Any]:
        """For --json."""
        design, asked, (calendar, unit) = self.design, self.questions, self.clock
        visits, guesses = self.visits if calendar else None, self.wrong_guesses
        gains = design.gains(self.precision.replicates)
        return {
            **{name: value for name, value in vars(design).items() if not name.startswith("_")},
            **asdict(self.precision),
            "gains": {name: asdict(gain) for name, gain in gains.items()},
            "windows": self.windows,
            "window_efficiency": asked.efficiency,
            "missed_visits": self.missed_visits,
            "wrong_guesses": None if guesses is None else [asdict(guess) for guess in guesses],
            "risks": asdict(self.risks),
            "cautions": self.cautions,
            "target": asked.target,
            "fewest_replicates": self.fewest_replicates,
            "time_unit": unit,
            "dates": visits and [visit.when for visit in visits],
            "window_dates": None if self.windows is None else visits and [v[1:] for v in visits],
            "sheet": asked.sheet and str(asked.sheet),
            "plot": asked.plot and str(asked.plot),
            "left_out": list(self.left_out),
        }

    def save(self) -> None:
        """The sheet and the picture, if they were asked for."""
        design, windows, (calendar, unit) = self.design, self.windows, self.clock
        if sheet := self.questions.sheet:
            from pipeline.counts.field_sheet import write_sheet

            write_sheet(
                design, sheet, replicates=self.precision.replicates, windows=windows,
                calendar=calendar, time_unit=unit,
            )  # fmt: skip
        if plot := self.questions.plot:
            from pipeline.report.figures.design import plot_design

            make_folder(plot.parent, "--plot")
            figure = plot_design(design, windows=windows, calendar=calendar, time_unit=unit)
            with disk_errors(plot):
                figure.savefig(plot, dpi=160)
