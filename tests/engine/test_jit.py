import os
import subprocess
import sys
import tempfile

import pytest

from engine.compiled import jit

KERNEL = """
import logging
from engine.compiled.jit import entry_point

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
    folder = jit.cache_folder.__wrapped__()
    assert folder.is_relative_to(tmp_path)
    assert folder.stat().st_mode & 0o777 == 0o700
