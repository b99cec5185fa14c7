import json
import os
import re
import stat
from pathlib import Path

import pytest

from tests.support.paths import ROOT


def cold(bench):
    return os.environ | {"NUMBA_CACHE_DIR": str(bench.folder / "cache")}


@pytest.mark.slow
def test_the_command_compiles_every_kernel_as_other_commands_call_it(bench):
    cache = Path(json.loads(bench.run("compile", "--json", env=cold(bench))[0])["cache"])
    sources = "".join(path.read_text() for path in (ROOT / "engine").rglob("*.py"))
    kernels = re.findall(r"^@\w*entry_point\ndef (\w+)", sources, re.MULTILINE)
    compiled = sorted(cache.rglob("*.nbc"))
    assert sorted(re.search(r"\.(\w+)-", path.name)[1] for path in compiled) == sorted(kernels)
    assert cache.stat().st_mode & stat.S_IROTH
    for command in (
        "design --lam 1 --p 0.9 --n 8",
        "design --model linear --lam 0.5 --param mu=0.3 --x0 5 --p 0.6 --n 3 --t-max 6",
        "fisher --lam 1 --p 0.5 --times 0.5,1 --method monte-carlo",
        "forecast black-robin --model ricker --p 0.8",
    ):
        assert "Compiling" not in bench.run(*command.split(), env=cold(bench))[1]
    assert sorted(cache.rglob("*.nbc")) == compiled


@pytest.mark.slow
def test_a_first_run_says_once_that_it_compiles(bench):
    """Each sweep needs other kernels, and either worker may be the one to compile them."""
    (bench.folder / "study").mkdir()
    bench.write("kind: fisher\nrtol: 1e-3\ngrid: {n: [2, 8], lam: [1, 2], p: 0.5}", "study/a.yaml")
    other = "kind: fisher\nmodel: linear\nrtol: 1e-3\ngrid: {n: 5, lam: [1, 2], mu: 1, p: 0.5}"
    bench.write(other, "study/b.yaml")
    _, err = bench.run("run", "study", "--workers", 2, env=cold(bench))
    assert err.count("Compiling") == 1


def test_a_cache_that_cannot_be_written_is_refused(bench):
    bench.write("not a folder", "cache")
    _, err = bench.run("compile", status=1, env=cold(bench))
    assert "cache/popdesign cannot be written to" in err
    assert "workers is 0" in bench.run("compile", "--workers", 0, status=2)[1]
