"""numba's dispatchers, made quicker to compile and to load through its private names."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.types.misc import unliteral

from engine.compiled import compiler


def helper(function: Callable[..., Any], is_shared: bool, allocates: bool, **options: Any) -> Any:
    """A function that only compiled code calls."""
    compiled = numba.njit(
        pipeline_class=compiler.SharedHelperCompiler if is_shared else compiler.HelperCompiler,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        **options | ({} if allocates else {"_nrt": False}),
    )(function)
    # numba would compile the function anew for each constant that it is called with.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, named: template([*map(unliteral, args)], named)
    return compiled


def entry(function: Callable[..., Any], is_simd: bool, **options: Any) -> Any:
    """A function that Python calls."""
    pipeline = compiler.SimdEntryCompiler if is_simd else compiler.EntryCompiler
    compiled = numba.njit(pipeline_class=pipeline, no_cfunc_wrapper=True, **options)(function)
    if options["cache"]:
        # Before 0.68, numba knows a source file by its time, which a container image truncates.
        source = Path(inspect.getfile(function)).read_bytes()
        compiled._cache._cache_file._source_stamp = hashlib.sha256(source).digest()  # noqa: SLF001
    return compiled


@contextmanager
def loading(compiled: Any) -> Iterator[None]:
    """numba would first import all that it can compile, but finished code needs only a runtime."""
    target = compiled.targetctx
    with (
        global_compiler_lock,
        compiler.replaced(target, "refresh", lambda: rtsys.initialize(target)),
    ):
        yield
