"""Whatever the manual of commit 3090801 shows is still offered.

The listing has what its pages name, and the names and members that its reference renders.
"""

import json
from pathlib import Path

import pytest

from tests.support import surface

RELEASED = json.loads((Path(__file__).parent / "support/released-surface.json").read_text())


def breaks(old, new):
    """Whether a call that fits the old arguments can fail, or change its meaning, with the new."""
    old_by_name, new_by_name = (
        {word.lstrip("*").partition("=")[0]: word.partition("=")[2] for word in words}
        for words in (old, new)
    )
    old_order, new_order = (
        [word.partition("=")[0] for word in words if word[0] not in "*{"] for words in (old, new)
    )
    return (
        new_order[: len(old_order)] != old_order
        or any(
            name not in new_by_name or default not in ("", new_by_name[name])
            for name, default in old_by_name.items()
        )
        or any(
            name not in old_by_name and not default and name[0].isalpha()
            for name, default in new_by_name.items()
        )
    )


@pytest.mark.parametrize(
    ("new", "is_break"),
    [
        ("a b=1 *c=2 *d=3", False),
        ("a=0 b=1 c=2", False),
        ("a b=2 *c=2", True),
        ("a d=0 b=1 *c=2", True),
        ("a *b=1 *c=2", True),
        ("a b=1", True),
        ("a b=1 *c=2 *d", True),
    ],
)
def test_what_counts_as_a_break(new, is_break):
    assert breaks(["a", "b=1", "*c=2"], new.split()) == is_break


def test_python_names_and_their_arguments():
    now, released = dict(surface.python_names()), RELEASED["python"]
    assert released.keys() - now.keys() == set()
    broken = [name for name, old in released.items() if breaks(old.split(), now[name])]
    assert broken == ["plot_study"]  # The changelog gives the step for each of these.


@pytest.mark.parametrize("part", ["flags", "settings"])
def test_flags_and_settings(part):
    now, released = set(getattr(surface, part)()), set(RELEASED[part])
    optional = {entry.removesuffix(" (required)") for entry in released}
    assert optional - {entry.removesuffix(" (required)") for entry in now} == set()
    assert {
        entry for entry in now if "(required)" in entry and entry.partition(" (")[0] in optional
    } <= released


@pytest.mark.usefixtures("unsynced")
def test_json_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert set(RELEASED["json"]) - set(surface.json_keys()) == set()
