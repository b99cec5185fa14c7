"""The one place that sets numba's options: decorators for kernels and their entry points."""

import functools
import gc
import re
import threading
from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from popdesign.engine.compiled.cache import cache_folder
from popdesign.engine.compiled.notice import announce_compiling, announce_unsaved
from popdesign.engine.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

# `compiler` relies on numba's private names, which any release may change. A later release than
# this gets documented options alone, and compiles the same kernels more slowly.
LAST_TESTED = (0, 68, 1)
_RELEASE = tuple(map(int, re.findall(r"\d+", numba.__version__)[:3]))
_IS_QUICK = _RELEASE <= LAST_TESTED and not numba.config.DISABLE_JIT
if _IS_QUICK:
    from popdesign.engine.compiled import compiler

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}
_LEASE_SECONDS = 30.0  # the longest wait for a process that died on another host while compiling
_FIRST_CALL = threading.RLock()


def kernel(
    function: Function, *, is_shared: bool = False, allocates: bool = True, **options: Any
) -> Function:
    """Compile a function that only other compiled functions call."""
    options = _OPTIONS | options
    if _IS_QUICK:
        return cast("Function", compiler.helper(function, is_shared, allocates, **options))
    return cast("Function", numba.njit(function, **options))


def in_place(function: Function) -> Function:
    """Compile a `kernel` without numba's memory manager. It is faster, but cannot allocate."""
    return kernel(function, allocates=False)


def shared(function: Function) -> Function:
    """Compile a large `in_place` kernel once, for all the entry points that call it."""
    return kernel(function, is_shared=True, allocates=False)


def as_written(function: Function) -> Function:
    """Compile an `in_place` kernel whose sums keep their order, because that saves digits."""
    return kernel(function, allocates=False, fastmath=False)


def inline(function: Function) -> Function:
    """Compile an `in_place` kernel into its callers, as a call would cost more than its work."""
    return kernel(function, allocates=False, forceinline=True)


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
    """Load a function from numba's cache, and say whether it was there."""
    with (
        compiler.loading(compiled) if _IS_QUICK else nullcontext(),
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
            try:
                compiled.compile(signature)
            except OSError:
                if not compiled.overloads:  # numba saves the code only once it is ready to run
                    raise
                announce_unsaved()


def simd_entry_point(function: Function) -> Function:
    """Compile an `entry_point` that uses `simd`. The compiler leaves its loops as they are."""
    return entry_point(function, is_simd=True)


def entry_point(function: Function, is_simd: bool = False) -> Function:
    """Compile a function that Python calls, once for all processes that share a cache."""
    folder = cache_folder()
    jit = functools.partial(compiler.entry, is_simd=is_simd) if _IS_QUICK else numba.njit
    # numba reads these settings while decorating, so the user's own functions are unaffected.
    config = numba.config
    users = config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES
    config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = str(folder), "UserProvidedCacheLocator"
    try:
        compiled, is_cached = jit(function, cache=True, **_OPTIONS), True
    except RuntimeError:  # numba cannot make its own folder there
        compiled, is_cached = jit(function, cache=False, **_OPTIONS), False
    finally:
        config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = users

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if compiled is function:
            raise InputError(
                "NUMBA_DISABLE_JIT is set, but popdesign's numerical routines work only when they "
                "are compiled. Unset it."
            )
        if not compiled.overloads:
            signature = tuple(map(numba.typeof, args))
            _load_or_compile(compiled, signature, folder / f"{function.__name__}.lease")
            if not is_cached:
                announce_unsaved()
        return compiled(*args, **kwargs)

    return cast("Function", call)
