"""numba's compiler pipelines for kernels, which skip the work that kernels do not need."""

import copy
import hashlib
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from numba.core import compiler, errors, types

from engine.compiled import libraries
from engine.compiled.cache import cache_folder, write_whole

# Kernels use no closures, context managers, array expressions or compile-time constants.
_UNUSED_PASSES = {
    "with_lifting",
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "rewrite_semantic_constants",
    "dead_branch_prune",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "nopython_rewrites",
}
_CHECKSUM_BYTES = hashlib.sha256().digest_size

_signatures: dict[object, object] = {}
_resolve_call = types.Function.get_call_type


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        [pipeline] = super().define_pipelines()
        # Legalisation marks where references are dropped, and only the memory manager counts them.
        unused = _UNUSED_PASSES if self.state.flags.nrt else _UNUSED_PASSES | {"ir_legalization"}
        pipeline.passes[:] = [p for p in pipeline.passes if p[0].name() not in unused]
        return [pipeline]


class HelperCompiler(_Compiler):
    """For a function that only compiled code calls."""

    library_class: type = libraries.HelperLibrary

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        target = self.state.targetctx
        self.state.library = self.library_class(target.codegen(), "helper")
        # numba files a function under its executable, for which any built-in method will do.
        self.state.targetctx = target.subtarget(get_executable=lambda *_: object().__dir__)


class SharedHelperCompiler(HelperCompiler):
    """For a large helper of several entry points. It is kept, optimised, for other processes."""

    library_class = libraries.SharedLibrary

    def compile_extra(self, function: Any) -> Any:
        """Load the function, or else compile and save it."""
        key = f"{function.__module__} {function.__name__} {self.state.args}".encode()
        path = cache_folder() / f"{function.__name__}-{hashlib.sha256(key).hexdigest()[:16]}.bin"
        with suppress(OSError):
            saved = path.read_bytes()
            if saved == _with_checksum(contents := saved[_CHECKSUM_BYTES:]):
                return self._loaded(*pickle.loads(contents))
        result = super().compile_extra(function)
        fndesc, bitcode = copy.copy(result.fndesc), result.library.bitcode()
        fndesc.typemap = fndesc.calltypes = None
        with suppress(OSError):
            write_whole(path, _with_checksum(pickle.dumps((result.signature, fndesc, bitcode))))
        return result

    def _loaded(self, signature: Any, fndesc: Any, bitcode: bytes) -> Any:
        library, target = self.state.library, self.state.targetctx
        library.load(bitcode)
        target.insert_user_function(executable := target.get_executable(), fndesc, [library])
        return compiler.compile_result(
            entry_point=executable, signature=signature, fndesc=fndesc, library=library,
            objectmode=False, lifted=(), reload_init=[],
        )  # fmt: skip


def _with_checksum(contents: bytes) -> bytes:
    return hashlib.sha256(contents).digest() + contents


class EntryCompiler(_Compiler):
    """For a function that Python calls."""

    transforms_loops = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = libraries.EntryLibrary(self.state.targetctx.codegen(), "entry point")
        self.state.library.transforms_loops = self.transforms_loops
        self.state.library.enable_object_caching()

    def compile_extra(self, function: Any) -> Any:
        """Compile the function, and all that it calls."""
        with replaced(types.Function, "get_call_type", _resolve_call_once):
            return super().compile_extra(function)


class SimdEntryCompiler(EntryCompiler):
    """For one whose loops are short and vectorised already, so that unrolling gains nothing."""

    transforms_loops = False


def _resolve_call_once(function: Any, context: Any, args: Any, named: Any) -> Any:
    """For every +, numba tries those of strings, lists and arrays, about seven times over."""
    if (key := (function, tuple(args), *dict(named).items())) not in _signatures:
        try:
            _signatures[key] = _resolve_call(function, context, args, named)
        except errors.TypingError as error:
            _signatures[key] = error
    if isinstance(found := _signatures[key], errors.TypingError):
        raise errors.TypingError(str(found))
    return found


@contextmanager
def replaced(owner: object, name: str, value: object) -> Iterator[None]:
    """Replace an attribute of numba's for a while. The caller holds numba's compiler lock."""
    usual = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, usual)
