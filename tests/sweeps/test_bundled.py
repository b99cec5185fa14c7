"""No cell of a bundled study, or of a sweep in the manual, is refused or left to the diffusion."""

import re
from pathlib import Path

import numpy as np
import pytest

from popdesign.engine.information import choice
from popdesign.engine.information.boundary import check_interior
from popdesign.sweeps.grid import columns_of, size_of, to_cells
from popdesign.sweeps.kinds.information import CriterionKind
from popdesign.sweeps.sweep import STUDIES, parse_sweep
from tests.support.paths import ROOT

TEXTS = {file.stem: file.read_text() for file in sorted(STUDIES.rglob("*.yaml"))}
for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))):
    for i, text in enumerate(re.findall(r"```yaml\n(kind:.*?)```", page.read_text(), re.DOTALL)):
        TEXTS[f"{page.stem}-{i}"] = text
MOST_CELLS = 60


@pytest.mark.slow
@pytest.mark.parametrize("name", TEXTS)
def test_every_cell_has_a_method_that_cannot_be_refused_later(name, monkeypatch):
    """Only the diffusion under 'auto' is checked again at the times that a search has found."""
    sweep, taken, prefers = parse_sweep(TEXTS[name], Path(name)), [], choice._prefers
    monkeypatch.setattr(choice, "_prefers", lambda *a: taken.append(prefers(*a)))
    for block in sweep.grid.blocks:
        picks = np.linspace(0, size_of(block.axes) - 1, MOST_CELLS).astype(int)
        for cell in to_cells(columns_of(block.axes, np.unique(picks))):
            kind = sweep.kind.at(cell)
            kind.cost(cell)
            if isinstance(kind, CriterionKind):
                check_interior([kind.experiment(cell, cell["t_max"])])
    assert not any(taken)
