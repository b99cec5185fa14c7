"""Compiler pipelines for numba that optimise a call tree once, at its root.

numba optimises every function and makes machine code of it, together with all that it calls. So a
helper five calls deep is compiled six times. Here a helper is only translated to LLVM's
intermediate representation, and the entry point that links it does the rest.

`pipeline_class` is a documented option, but the methods of a code library are not. A release of
numba that lacks one of them gets its usual pipeline, which gives the same results more slowly.
"""

import copy
import hashlib
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from graphlib import TopologicalSorter
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, errors, types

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
_OVERRIDDEN = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module")
IS_SUPPORTED = all(hasattr(codegen.JITCodeLibrary, name) for name in _OVERRIDDEN)

_signatures: dict[object, object] = {}
_resolve_call = types.Function.get_call_type


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.callees: list[Any] = []

    def add_linking_library(self, library: Any) -> None:
        self.callees.append(library)

    def call_tree(self) -> list[Any]:
        """All that this calls. The linker skips what is not called yet, so callers come first."""
        calls, waiting = {}, [self]
        while waiting:
            if (library := waiting.pop()) not in calls:
                calls[library] = getattr(library, "callees", [])
                waiting += calls[library]
        return [*TopologicalSorter(calls).static_order()][-2::-1]

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)


class _HelperLibrary(_Library):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def linked_bitcode(self) -> bytes:
        """This function together with all that it calls."""
        module = self._final_module.clone()
        for library in self.call_tree():
            module.link_in(library._get_module_for_linking(), preserve=True)  # noqa: SLF001
        return bytes(module.as_bitcode())


class _EntryLibrary(_Library):
    transforms_loops = True

    def finalize(self) -> None:
        for library in self.call_tree():
            codegen.JITCodeLibrary.add_linking_library(self, library)
        super().finalize()

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = options.loop_interleaving = self.transforms_loops
        options.loop_vectorization = self.transforms_loops
        builder = binding.create_pass_builder(self.codegen._tm, options)  # noqa: SLF001
        # Reference counts must go before the loops that hold them can be vectorised.
        first = binding.create_new_module_pass_manager()
        first.add_sroa_pass()
        first.add_simplify_cfg_pass()
        for passes in (first, builder.getModulePassManager()):
            passes.add_refprune_pass()
            passes.run(self._final_module, builder)


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        [pipeline] = super().define_pipelines()
        pipeline.passes[:] = [p for p in pipeline.passes if p[0].name() not in _UNUSED_PASSES]
        return [pipeline]


class HelperCompiler(_Compiler):
    """For a function that only compiled code calls."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if IS_SUPPORTED:
            target = self.state.targetctx
            self.state.library = _HelperLibrary(target.codegen(), "helper")
            # numba files a function under its executable, for which any built-in method will do.
            self.state.targetctx = target.subtarget(get_executable=lambda *_: object().__dir__)


class SharedHelperCompiler(HelperCompiler):
    """For a large helper of several entry points. Its translation is kept for other processes."""

    def compile_extra(self, function: Any) -> Any:
        """Load the function, or else compile and save it."""
        if not IS_SUPPORTED:
            return super().compile_extra(function)
        key = f"{function.__module__} {function.__name__} {self.state.args}".encode()
        path = cache_folder() / f"{function.__name__}-{hashlib.sha256(key).hexdigest()[:16]}.bin"
        with suppress(OSError):
            saved = path.read_bytes()
            if saved == _with_checksum(contents := saved[_CHECKSUM_BYTES:]):
                return self._loaded(*pickle.loads(contents))
        result = super().compile_extra(function)
        fndesc, bitcode = copy.copy(result.fndesc), result.library.linked_bitcode()
        fndesc.typemap = fndesc.calltypes = None
        with suppress(OSError):
            write_whole(path, _with_checksum(pickle.dumps((result.signature, fndesc, bitcode))))
        return result

    def _loaded(self, signature: Any, fndesc: Any, bitcode: bytes) -> Any:
        library, target = self.state.library, self.state.targetctx
        library.add_llvm_module(binding.parse_bitcode(bitcode))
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
        if IS_SUPPORTED:
            self.state.library = _EntryLibrary(self.state.targetctx.codegen(), "entry point")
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
