"""The manual's Python examples and its tutorial run, and its sweep files are valid."""

import re
import sys
from pathlib import Path

import pytest

from popdesign.sweeps.sweep import parse_sweep
from tests.support.paths import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]

pytestmark = pytest.mark.usefixtures("unsynced")


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.filterwarnings("ignore:the diffusion:popdesign.AccuracyWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: str(p.relative_to(ROOT))
)
def test_python_examples(page, tmp_path, monkeypatch, request):
    """A line `expression  # = text` must print as that text."""
    monkeypatch.chdir(tmp_path)
    shared = (
        "popdesign.pipeline.run.sweep.choose_profile",
        lambda *_: request.getfixturevalue("client"),
    )
    monkeypatch.setattr(*shared)
    code = "\n".join(blocks(page, "python"))
    checked, count = re.subn(r"(?m)^(\S.*?) +# = (.*)$", lambda m: f"check({m[1]}, {m[2]!r})", code)
    seen = []
    exec(
        checked,
        {"check": lambda value, text: seen.append((str(value), text)), "__name__": "example"},
    )
    assert len(seen) == count > 0
    assert [value for value, _ in seen] == [text for _, text in seen]


@pytest.mark.slow
def test_tutorial(popdesign):
    """Each line of output or of a sheet that it shows must be so, apart from its alignment.

    The ends of windows are left out: how finely they are sought depends on estimates of cost.
    """

    def words(line):
        return re.sub(r"[\d-]{10} to [\d-]{10}|,,[\d-]{10},[\d-]{10}", "", line).split()

    page, lines = ROOT / "docs/tutorial.md", []
    for command in blocks(page, "sh"):
        out, _ = popdesign(command.replace("\\\n", "").removeprefix("popdesign"))
        lines += out.splitlines()
    lines += Path("pilot.csv").read_text().splitlines()
    shown = "".join(blocks(page, "text") + blocks(page, "csv")).splitlines()
    assert shown
    assert [line for line in shown if words(line) not in map(words, lines)] == []


def test_the_readme_shows_the_answer_digit_for_digit(popdesign):
    [command] = [block for block in blocks(PAGES[0], "sh") if block.startswith("popdesign design")]
    out, _ = popdesign(command.removeprefix("popdesign"))
    assert [out] == blocks(PAGES[0], "text")


def test_examples_import_no_inner_package():
    code = "".join(block for page in PAGES for block in blocks(page, "python"))
    imported = set(re.findall(r"(?m)^(?:from|import) (\w+)", code))
    assert imported - sys.stdlib_module_names == {"popdesign", "xarray"}


def test_sweep_files():
    texts = [text for page in PAGES for text in blocks(page, "yaml") if "kind:" in text]
    assert [parse_sweep(text, Path("example.yaml")).name for text in texts]


def anchors(page):
    headings = re.findall(r"(?m)^#{1,3} (.*)", page.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_to_a_file_and_its_heading():
    links = [
        (page.parent / file if file else page, anchor)
        for page in PAGES
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8"))
    ]
    assert any(anchor for _, anchor in links)
    assert [file for file, _ in links if not file.exists()] == []
    assert [
        (file, anchor) for file, anchor in links if anchor and anchor not in anchors(file)
    ] == []
