"""Interrupts a driver at each place in the store's code where it changes a file.

Arguments: `kill` or `take-over`, the driver's sweep file, a rival's, and a folder to copy. Each
interruption has its own copy, FOLDER-NUMBER. Prints how many there were.

A take-over runs the rival from start to end while the driver stands still, as if paused. The driver
must then stop, and change nothing.
"""

import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path

from pipeline import RunError
from pipeline.store.holder import Holder
from pipeline.store.opening import open_store, store_path
from sweeps.sweep import load_sweeps
from tests.support.stores import fill, snapshot

mode, file, rivals_file, template = sys.argv[1:]
[sweep], [rival] = load_sweeps(file), load_sweeps(rivals_file)
os.fsync = lambda _: None  # it guards against a power cut alone
listeners = []


def hook(event, arguments):
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if listeners and (writes or event in ("os.rename", "os.mkdir", "os.remove", "os.rmdir")):
        frame, lines = sys._getframe(), []
        while frame := frame.f_back:
            if Path(frame.f_code.co_filename).parent.name == "store":
                lines.append((frame.f_code.co_name, frame.f_lineno))
        if lines:
            listeners[0](tuple(lines))


def drive(out, listener):
    listeners.append(listener)
    try:
        with open_store(store_path(out, sweep), sweep) as store:
            store.probes.add("the driver's")
            fill(store, sweep)
            store.flush()
            store.probes.clear(store.lease)
    finally:
        listeners.clear()


def kill(out, place):
    if not (child := os.fork()):
        drive(out, lambda here: here == place and os.kill(os.getpid(), signal.SIGKILL))
        os._exit(0)
    assert os.WIFSIGNALED(os.waitpid(child, 0)[1])


def take_over(out, place):
    path, left = store_path(out, rival), []

    def listener(here):
        if here == place:
            listeners.clear()
            had_lease = Holder.of(path)
            with open_store(path, rival, take_over=True) as store:
                store.probes.add("the rival's")
                fill(store, rival)
            if had_lease:
                left.append(snapshot(path))

    with suppress(RunError):
        drive(out, listener)
    assert left in ([], [snapshot(path)]), place


sys.addaudithook(hook)
places = {}
drive(shutil.copytree(template, f"{template}-trial"), places.setdefault)
for number, place in enumerate(places):
    (kill if mode == "kill" else take_over)(
        shutil.copytree(template, f"{template}-{number}"), place
    )
sys.stdout.write(str(len(places)))
