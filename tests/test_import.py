"""`import popdesign`: all the names, lazily, with types, and whatever a user's files are called."""

import importlib.metadata
import subprocess
import sys

import pytest

import popdesign
from tests.support.paths import ROOT


def python(folder, *arguments):
    return subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)


def test_it_has_every_public_name():
    assert all(getattr(popdesign, name).__name__ == name for name in popdesign.__all__)
    assert popdesign.__version__ == importlib.metadata.version("popdesign")
    assert not hasattr(popdesign, "optimal")


@pytest.mark.parametrize(
    ("code", "needed"),
    [
        ("import popdesign", []),
        ("from popdesign import *", None),
        ("import popdesign; popdesign.optimal_design", ["numpy"]),
    ],
    ids=["import", "everything", "a design"],
)
def test_heavy_libraries_wait_until_they_are_used(code, needed, tmp_path):
    heavy = {"numpy", "scipy", "numba", "dask", "xarray", "matplotlib", "pandas"}
    done = python(tmp_path, "-c", f"{code}\nimport sys; print(); print(*sys.modules)")
    loaded = heavy.intersection(done.stdout.splitlines()[-1].split())
    assert loaded >= {"dask", "xarray"} if needed is None else loaded == set(needed)


@pytest.mark.parametrize("own", ["engine.py", "pipeline.py", "sweeps.py", "pipeline/__init__.py"])
@pytest.mark.slow
def test_a_users_file_with_the_name_of_a_part_does_no_harm(own, tmp_path):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).write_text("from popdesign import *; print('mine')")
    done = python(tmp_path, "-c", f"import {own.partition('/')[0].removesuffix('.py')}")
    assert (done.stdout, done.stderr) == ("mine\n", "")


def test_no_other_package_is_installed(tmp_path):
    code = "import importlib.util as u; print(*map(u.find_spec, ['engine', 'sweeps', 'pipeline']))"
    assert python(tmp_path, "-I", "-c", code).stdout.split() == ["None"] * 3


@pytest.mark.slow
def test_a_type_checker_sees_the_types_in_a_clone():
    code = """import popdesign
reveal_type(popdesign.optimal_design(popdesign.PureBirth(1), 2).value)
reveal_type(popdesign.__version__)
reveal_type(popdesign.read_counts)
popdesign.optimal"""
    lines = (
        python(ROOT, "-m", "mypy", "--config-file=", "--follow-imports=silent", "-c", code)
        .stdout.replace("builtins.", "")
        .splitlines()
    )
    assert ['"float"' in lines[0], '"str"' in lines[1], "def (file:" in lines[2]] == [True] * 3
    assert 'has no attribute "optimal"' in lines[3]
