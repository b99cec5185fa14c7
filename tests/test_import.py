"""`import popdesign`: all the names, lazily, with types, and never a user's file of our names."""

import importlib.metadata
import subprocess
import sys

import pytest

import engine
import pipeline
import popdesign


def python(folder, *arguments):
    return subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)


def test_it_has_every_public_name():
    homes = {name: package for package in (engine, pipeline) for name in package.__all__}
    assert sorted(homes) == popdesign.__all__
    assert all(getattr(popdesign, name) is getattr(home, name) for name, home in homes.items())
    assert set(dir(popdesign)) == {*homes, "__version__"}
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
def test_a_users_file_that_hides_a_package_is_named_and_not_run(own, tmp_path):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).write_text("print('the user\\'s code ran')")
    done = python(tmp_path, "-c", "import popdesign")
    assert not done.stdout
    assert f"{tmp_path / own.partition('/')[0]} hides popdesign's own package" in done.stderr


def test_a_script_named_pipeline_is_told_so(tmp_path):
    (tmp_path / "pipeline.py").write_text("import popdesign")
    assert "Rename it, for example to my_pipeline.py" in python(tmp_path, "pipeline.py").stderr


def test_a_folder_of_data_hides_nothing(tmp_path):
    (tmp_path / "sweeps").mkdir()
    assert python(tmp_path, "-c", "import popdesign; popdesign.fit").returncode == 0


@pytest.mark.slow
def test_a_type_checker_sees_the_types(tmp_path):
    code = """import popdesign
reveal_type(popdesign.optimal_design(popdesign.PureBirth(1), 2).value)
reveal_type(popdesign.__version__)
reveal_type(popdesign.read_counts)
popdesign.optimal"""
    lines = python(tmp_path, "-m", "mypy", "-c", code).stdout.replace("builtins.", "").splitlines()
    assert ['"float"' in lines[0], '"str"' in lines[1], "def (file:" in lines[2]] == [True] * 3
    assert 'has no attribute "optimal"' in lines[3]


def test_a_command_still_collects_garbage_once_its_imports_are_over(tmp_path):
    code = """import gc, weakref
from pipeline.garbage import collect_rarely
collect_rarely()
import numpy
class Cycle:
    def __init__(self): self.itself = self
cycles = [weakref.ref(Cycle()) for _ in range(500_000)]
print(gc.get_freeze_count() > 0, sum(cycle() is not None for cycle in cycles) < 50_000)"""
    assert python(tmp_path, "-c", code).stdout.split() == ["True", "True"]
