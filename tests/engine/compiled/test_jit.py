import gc
import os
import subprocess
import sys
import tempfile
import tomllib

import numba
import numpy as np
import pytest
from numba.core import types
from packaging.requirements import Requirement

from popdesign import PureBirth, fisher_information
from popdesign.engine.compiled import cache, compiler, jit
from tests.support.paths import ROOT

KERNEL = """
import logging
from popdesign.engine.compiled.jit import entry_point

@entry_point
def double(x):
    return 2 * x

logging.basicConfig(level="INFO")
print(double(21))
"""


def test_processes_that_share_a_cold_cache_compile_once(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
    options = {
        "env": environment,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "text": True,
    }
    processes = [
        subprocess.Popen([sys.executable, tmp_path / "kernel.py"], **options) for _ in "ab"
    ]
    output = "".join(process.communicate(timeout=120)[0] for process in processes)
    assert [
        output.count(words) for words in ("Compiling", "data saved", "data loaded", "42\n")
    ] == [1, 1, 1, 2]


def test_a_second_install_that_shares_the_cache_says_that_it_compiles(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for install in (tmp_path / "one", tmp_path / "two"):
        install.mkdir()
        (install / "kernel.py").write_text(KERNEL)
        command = [sys.executable, install / "kernel.py"]
        assert b"Compiling" in subprocess.run(command, env=environment, capture_output=True).stderr


@pytest.mark.parametrize("taken", [False, True])
def test_without_a_writable_home_the_cache_is_a_private_folder(tmp_path, monkeypatch, taken):
    (tmp_path / "home").write_text("not even root can write below a file")
    if taken:
        (tmp_path / f"popdesign-{os.getuid()}").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    folder = cache.cache_folder.__wrapped__()
    assert folder.is_relative_to(tmp_path)
    assert folder.stat().st_mode & 0o777 == 0o700


TWO_ENTRIES = """
import logging
import os
import resource
import sys

import numba

if "stock" in sys.argv:  # a later release, on which any use of private names would fail
    numba.__version__ = "0.99.0"
    sys.modules["popdesign.engine.compiled.compiler"] = None
if "timed" in sys.argv:  # a release before 0.68
    from numba.core.caching import UserProvidedCacheLocator
    UserProvidedCacheLocator.get_source_stamp = lambda self: os.stat(self._py_file).st_mtime
if "full" in sys.argv:
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))

from popdesign.engine.compiled import simd
from popdesign.engine.compiled.jit import entry_point, inline, shared

@inline
def half(x):
    if x < 0:
        raise MemoryError
    return simd.reduce_sum(simd.splat(x) / 16)

@shared
def collatz(n):
    return 0 if n == 1 else 1 + collatz(3 * n + 1 if n % 2 else int(half(n)))

@entry_point
def first(n):
    return collatz(n)

@entry_point
def second(n):
    return collatz(n) + half(n)

logging.basicConfig(level="INFO")
for name in sys.argv[1].split(","):
    print(globals()[name](27))
try:
    globals()[name](-2)
except MemoryError:
    print("translated", len(half.overloads))
"""


def run_script(folder, *arguments):
    if not (script := folder / "kernel.py").exists():
        script.write_text(TWO_ENTRIES)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    ended = subprocess.run(
        [sys.executable, script, *arguments], env=environment, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr
    return ended


def run_entries(folder, *arguments):
    ended = run_script(folder, *arguments)
    return ended.stdout.split(), ended.stderr.count("Compiling")


def test_an_install_gets_a_numba_that_was_tested():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    [allowed] = (
        r.specifier
        for r in map(Requirement, project["dependencies"])
        if r.name == "numba" and not r.marker
    )
    major, minor, patch = jit.LAST_TESTED
    assert f"{major}.{minor}.{patch}" in allowed
    assert f"{major}.{minor + 1}.0" not in allowed
    assert jit._IS_QUICK


@pytest.mark.slow
def test_a_cache_is_used_after_the_times_of_files_are_truncated(tmp_path):
    assert run_entries(tmp_path, "first", "timed")[1] == 1
    for path in tmp_path.rglob("*"):
        os.utime(path, (0, 0))
    assert run_entries(tmp_path, "first", "timed")[1] == 0


@pytest.mark.parametrize("pipeline", ["quick", "stock"])
def test_a_full_cache_only_costs_time(tmp_path, pipeline):
    ended = run_script(tmp_path, "first,second", "full", pipeline)
    assert ended.stdout.split()[:2] == ["111", "124.5"]
    assert ended.stderr.count("cannot be saved") == 1
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


@pytest.mark.slow
def test_no_usable_folder_only_costs_time(tmp_path, monkeypatch):
    (tmp_path / "cache").write_text("not even root can write below a file")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    ended = run_script(tmp_path, "first", "full")
    assert (ended.stdout.split()[0], ended.stderr.count("cannot be saved")) == ("111", 1)
    assert not [*tmp_path.rglob("*.nb?")]


def test_a_disabled_compiler_gets_one_message():
    command = [sys.executable, "-m", "popdesign", "fisher", "--lam=1", "--p=0.5", "--times=1,2"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    ended = subprocess.run(command, env=environment, capture_output=True, text=True)
    [line] = ended.stderr.splitlines()
    assert (ended.returncode, "NUMBA_DISABLE_JIT is set" in line) == (2, True)


@pytest.mark.parametrize("pipeline", ["quick", "stock"])
def test_either_pipeline_gives_the_same_and_a_process_says_once_that_it_compiles(
    tmp_path, pipeline
):
    out, said = run_entries(tmp_path, "first,second", pipeline)
    assert (out[:3], said) == (["111", "124.5", "translated"], 1)


@pytest.mark.slow
@pytest.mark.parametrize(("kept", "translated"), [(None, 0), (0, 1), (100, 1)])
def test_a_shared_helper_is_translated_once_unless_its_file_is_damaged(tmp_path, kept, translated):
    run_entries(tmp_path, "first")
    [saved] = tmp_path.rglob("collatz-*.bin")
    saved.write_bytes(saved.read_bytes()[:kept])
    script = tmp_path / "kernel.py"
    script.write_text(script.read_text().replace("collatz(n) + half(n)", "collatz(n) + 0.5"))
    assert run_entries(tmp_path, "second")[0] == ["111.5", "translated", str(translated)]


@pytest.mark.parametrize(("mode", "is_copied"), [(0o755, True), (0o777, False)])
def test_a_read_only_cache_is_used_if_nobody_else_can_change_it(
    tmp_path, monkeypatch, mode, is_copied
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "image"))
    built = cache.cache_folder.__wrapped__()
    (built / "module").mkdir()
    (built / "module" / "kernel.nbi").write_text("an index")
    for path in (built / "module", built / "module" / "kernel.nbi"):
        path.chmod(mode)
    claim = cache._claim  # Root can write anywhere, so the refusal is imitated.
    monkeypatch.setattr(cache, "_claim", lambda at, m: "image" not in at.parts and claim(at, m))
    used = cache.cache_folder.__wrapped__()
    assert used.is_relative_to(tmp_path / "home")
    assert (used / "module" / "kernel.nbi").exists() == is_copied


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@pytest.mark.slow
def test_a_damaged_cache_is_compiled_again(tmp_path, files):
    expected = run_entries(tmp_path, "first")[0][0]
    [path] = tmp_path.rglob(files)
    path.write_bytes(path.read_bytes()[:100])
    found = (run_entries(tmp_path, "first") for _ in range(2))
    assert [(out[0], said) for out, said in found] == [(expected, 1), (expected, 0)]


STOCK_INFORMATION = """
import numba
numba.__version__ = "0.99.0"
import popdesign
print(popdesign.fisher_information(popdesign.PureBirth(1), [0.3, 0.6, 1], p=0.5).matrix.item())
"""


@pytest.mark.slow
def test_stock_numba_compiles_the_recursive_traversal_and_loads_it_again(tmp_path):
    (tmp_path / "kernel.py").write_text(STOCK_INFORMATION)
    expected = fisher_information(PureBirth(1), [0.3, 0.6, 1], p=0.5).matrix.item()
    for _cache in ("empty", "full"):
        [found], _ = run_entries(tmp_path)
        assert float(found) == pytest.approx(expected, rel=1e-9)


def test_a_users_own_numba_code_is_left_as_it_was():
    fisher_information(PureBirth(1), [1], p=0.5)
    assert gc.isenabled()
    assert types.Function.get_call_type is compiler._resolve_call
    assert numba.njit(lambda x: max(np.sort(x).sum(), 1.0))(np.arange(4.0)) == 6
