"""The one place that sets numba's options: decorators for kernels and their entry points."""

import functools
import gc
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.types.misc import unliteral

from engine.compiled.cache import cache_folder
from engine.compiled.compiler import (
    EntryCompiler,
    HelperCompiler,
    SharedHelperCompiler,
    SimdEntryCompiler,
    replaced,
)
from engine.compiled.notice import announce_compiling

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}
# A process that died on another host while compiling is waited for no longer than this. It is a
# choice of policy, about as long as one compilation takes.
_LEASE_SECONDS = 30.0
_FIRST_CALL = threading.RLock()


def kernel(function: Function, compiler: type = HelperCompiler, **options: Any) -> Function:
    """Compile a function that only other compiled functions call."""
    jit = numba.njit(no_cpython_wrapper=True, pipeline_class=compiler, **_OPTIONS | options)
    compiled = jit(function)
    # numba would compile the function anew for each constant that it is called with.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, named: template([*map(unliteral, args)], named)
    return cast("Function", compiled)


def in_place(function: Function) -> Function:
    """Compile a `kernel` without numba's memory manager. It is faster, but cannot allocate."""
    return kernel(function, _nrt=False)


def shared(function: Function) -> Function:
    """Compile a large `in_place` kernel once, for all the entry points that call it."""
    return kernel(function, SharedHelperCompiler, _nrt=False)


def as_written(function: Function) -> Function:
    """Compile an `in_place` kernel whose sums keep their order, because that saves digits."""
    return kernel(function, _nrt=False, fastmath=False)


def inline(function: Function) -> Function:
    """Compile an `in_place` kernel into its callers, as a call would cost more than its work."""
    return kernel(function, _nrt=False, forceinline=True)


class _NotCachedError(Exception):
    pass


class _CacheOnly(event.Listener):  # type: ignore[misc]
    """Stops numba when it finds nothing in its cache, and is about to compile."""

    def __init__(self, compiled: object) -> None:
        self._compiled = compiled

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"] is self._compiled:
            raise _NotCachedError

    def on_end(self, _ended: event.Event) -> None:
        pass


def _load(compiled: Any, signature: tuple[object, ...]) -> bool:
    """Load a function from numba's cache, and say whether it was there.

    numba would first import all that it can compile, but finished code needs only its runtime.
    """
    target = compiled.targetctx
    with (
        global_compiler_lock,
        replaced(target, "refresh", lambda: rtsys.initialize(target)),
        event.install_listener("numba:compile", _CacheOnly(compiled)),
    ):
        try:
            compiled.compile(signature)
        except _NotCachedError:
            return False
        except Exception:  # A damaged file can fail in any way. Its index is emptied.
            with suppress(OSError):
                compiled.recompile()
            return False
    return True


def _load_or_compile(compiled: Any, signature: tuple[object, ...], lease: Path) -> None:
    """Let one process compile while the others wait.

    They use a lease, because many shared file systems have no locks. It only saves time, so a
    failure to take it is ignored.
    """
    with _FIRST_CALL, ExitStack() as cleanup:
        if gc.isenabled():  # Collecting the compiler's many objects would add a fifth to the wait.
            gc.disable()
            cleanup.callback(gc.enable)
        if _load(compiled, signature):
            return
        from filelock import SoftFileLease  # It brings asyncio, which a warm start can do without.

        with suppress(OSError):
            cleanup.enter_context(SoftFileLease(lease, lease_duration=_LEASE_SECONDS))
        if not _load(compiled, signature):
            announce_compiling()
            compiled.compile(signature)


def simd_entry_point(function: Function) -> Function:
    """Compile an `entry_point` that uses `simd`. The compiler leaves its loops as they are."""
    return entry_point(function, SimdEntryCompiler)


def entry_point(function: Function, compiler: type = EntryCompiler) -> Function:
    """Compile a function that Python calls, once for all processes that share a cache."""
    folder = cache_folder()
    # numba reads this setting while decorating, so the user's own functions are unaffected.
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        compiled = numba.njit(cache=True, pipeline_class=compiler, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = users_folder

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not getattr(compiled, "overloads", True):
            signature = tuple(map(numba.typeof, args))
            _load_or_compile(compiled, signature, folder / f"{function.__name__}.lease")
        return compiled(*args, **kwargs)

    return cast("Function", call)
