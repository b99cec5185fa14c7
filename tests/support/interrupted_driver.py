"""Interrupts a driver at each place in the store's code where it changes a file.

With `error`, that operation fails instead, and so does each that reads. With `delete-lease`, the
lease is deleted there, and the driver is killed at its next change. `recompute` kills a driver that
is computing all its cells again.

Arguments: one of these, `kill` or `take-over`; the driver's sweep file, a rival's, and a folder to
copy. Each interruption has its own copy, FOLDER-NUMBER. Prints how many.

A take-over runs the rival from start to end while the driver stands still, as if paused. The driver
must then stop, and change nothing.
"""

import errno
import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path

from popdesign import InputError, RunError
from popdesign.pipeline.store.leases.holder import Holder, beside
from popdesign.pipeline.store.opening import store_path
from popdesign.sweeps.sweep import load_sweeps
from tests.support.stores import fill, open_store, snapshot

mode, file, rivals_file, template = sys.argv[1:]
[sweep], [rival] = load_sweeps(file), load_sweeps(rivals_file)
os.fsync = lambda _: None  # it guards against a power cut alone
listeners = []


def hook(event, arguments):
    writes = event in ("os.rename", "os.mkdir", "os.remove", "os.rmdir", "os.link")
    writes |= event == "open" and bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))
    reads = mode == "error" and event in ("open", "os.listdir", "os.scandir", "stat")
    if listeners and (writes or reads):
        frame, lines = sys._getframe(), []
        while frame := frame.f_back:
            if frame.f_globals.get("__name__", "").startswith("popdesign.pipeline.store."):
                lines.append((frame.f_code.co_name, frame.f_lineno))
        if lines:
            listeners[0](tuple(lines[: 2 if mode == "error" else 3]))


def audited(stat):
    return lambda *arguments, **options: hook("stat", ()) or stat(*arguments, **options)


def drive(out, listener):
    listeners.append(listener)
    try:
        recompute = "all" if mode == "recompute" else None
        with open_store(store_path(Path(out), sweep), sweep, recompute=recompute) as store:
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


def delete_lease(out, place):
    def listener(here):
        if here == place:
            listeners.clear()
            shutil.rmtree(beside(store_path(Path(out), sweep), "lease"), ignore_errors=True)
            listeners.append(lambda _: os._exit(0))

    if not (child := os.fork()):
        with suppress(RunError):
            drive(out, listener)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0


def error(out, place):
    def listener(here):
        if here == place:
            listeners.clear()
            raise OSError(errno.EIO, "Input/output error")

    with suppress(RunError, InputError):
        drive(out, listener)


def take_over(out, place):
    path, left = store_path(Path(out), rival), []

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
os.stat, os.lstat = audited(os.stat), audited(os.lstat)
interrupt = {"error": error, "take-over": take_over, "delete-lease": delete_lease}.get(mode, kill)
places = {}
drive(shutil.copytree(template, f"{template}-trial"), places.setdefault)
for number, place in enumerate(places):
    interrupt(shutil.copytree(template, f"{template}-{number}"), place)
sys.stdout.write(str(len(places)))
