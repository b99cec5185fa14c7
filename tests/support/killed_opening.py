"""Open copies of a folder's store, each in a process that is killed at a chosen file operation.

Arguments: the sweep file, the folder, and the numbers of the operations. The copies are
FOLDER-NUMBER. Prints how many of the processes were killed.
"""

import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

from pipeline.store.opening import open_store, store_path
from sweeps.sweep import load_sweeps

file, template, *moments = sys.argv[1:]
[sweep] = load_sweeps(file)


def open_and_die(out, moment):
    # A negative moment counts only the renames of whole stores, the riskiest steps.
    operations = itertools.count(1)

    def hook(event, arguments):
        is_swap = event == "os.rename" and Path(arguments[0]).parent == Path(out)
        counts = is_swap if moment < 0 else event in ("os.rename", "os.mkdir", "os.remove")
        if counts and next(operations) == abs(moment):
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)
    with open_store(store_path(out, sweep), sweep):
        os._exit(0)


killed = 0
for moment in moments:
    out = shutil.copytree(template, f"{template}-{moment}")
    if not (child := os.fork()):
        open_and_die(out, int(moment))
    killed += os.WIFSIGNALED(os.waitpid(child, 0)[1])
sys.stdout.write(str(killed))
