"""numba's dispatchers and pipelines, which its private names make quicker to compile and load.

numba optimises every function and makes machine code of it, together with all that it calls. So a
helper five calls deep is compiled six times. Here a helper is only translated to LLVM's
intermediate representation, and the entry point that links it does the rest. A helper that several
entry points share is optimised once for them all.
"""

import copy
import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen, compiler, errors, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.types.misc import unliteral

from popdesign.engine.compiled.cache import cache_folder, write_whole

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


def helper(function: Callable[..., Any], is_shared: bool, allocates: bool, **options: Any) -> Any:
    """A function that only compiled code calls."""
    compiled = numba.njit(
        pipeline_class=_SharedHelperCompiler if is_shared else _HelperCompiler,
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
    pipeline = _SimdEntryCompiler if is_simd else _EntryCompiler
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
    with global_compiler_lock, _replaced(target, "refresh", lambda: rtsys.initialize(target)):
        yield


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A function that is optimised and made into machine code, with all that it calls."""

    transforms_loops = False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.callees: list[Any] = []

    def add_linking_library(self, library: Any) -> None:
        self.callees.append(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        """Link the call tree. What is shared has been optimised already, so it comes last."""
        libraries = self._call_tree()
        self._link([one for one in libraries if not isinstance(one, _SharedLibrary)])
        self._run_passes()
        self._link([one for one in libraries if isinstance(one, _SharedLibrary)])

    def _call_tree(self) -> list[Any]:
        """All that this calls. The linker skips what is not called yet, so callers come first."""
        calls, waiting = {}, [self]
        while waiting:
            if (library := waiting.pop()) not in calls:
                calls[library] = getattr(library, "callees", [])
                waiting += calls[library]
        return [*TopologicalSorter(calls).static_order()][-2::-1]

    def _link(self, libraries: list[Any]) -> None:
        for library in libraries:
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)  # noqa: SLF001
        self._relink(binding.Linkage.linkonce_odr, binding.Linkage.internal)

    def _relink(self, old: binding.Linkage, new: binding.Linkage) -> None:
        for function in self._final_module.functions:
            if function.linkage == old and not function.is_declaration:
                function.linkage = new

    def _run_passes(self) -> None:
        # Loops that are vectorised by hand run no faster at the second level.
        level = 2 if self.transforms_loops else 1
        options = binding.create_pipeline_tuning_options(speed_level=level)
        options.loop_unrolling = options.loop_interleaving = self.transforms_loops
        options.loop_vectorization = self.transforms_loops
        builder = binding.create_pass_builder(self.codegen._tm, options)  # noqa: SLF001
        # Reference counts must go before the loops that hold them can be vectorised.
        first = binding.create_new_module_pass_manager()
        first.add_sroa_pass()
        first.add_simplify_cfg_pass()
        first.add_dead_arg_elimination_pass()
        for passes in (first, builder.getModulePassManager()):
            passes.add_refprune_pass()
            passes.run(self._final_module, builder)


class _HelperLibrary(_Library):
    """A function that is translated, and no more."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # numba would copy the module to do this, since it keeps the original for machine code.
        self._relink(binding.Linkage.external, binding.Linkage.linkonce_odr)
        self._finalized, self._shared_module = True, self._final_module


class _SharedLibrary(_HelperLibrary):
    """A function that is optimised with all that it calls, but not made into machine code."""

    def bitcode(self) -> bytes:
        """The finished code."""
        return bytes(self._get_module_for_linking().as_bitcode())

    def load(self, bitcode: bytes) -> None:
        """Take finished code in place of compiling."""
        self._final_module = binding.parse_bitcode(bitcode)
        self._finalize_final_module()

    def _optimize_final_module(self) -> None:
        _Library._optimize_final_module(self)  # noqa: SLF001
        self.callees = []


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        [pipeline] = super().define_pipelines()
        # Legalisation marks where references are dropped, and only the memory manager counts them.
        unused = _UNUSED_PASSES if self.state.flags.nrt else _UNUSED_PASSES | {"ir_legalization"}
        pipeline.passes[:] = [p for p in pipeline.passes if p[0].name() not in unused]
        return [pipeline]


class _HelperCompiler(_Compiler):
    """For a function that only compiled code calls."""

    library_class: type = _HelperLibrary

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        target = self.state.targetctx
        self.state.library = self.library_class(target.codegen(), "helper")
        # numba files a function under its executable, for which any built-in method will do.
        self.state.targetctx = target.subtarget(get_executable=lambda *_: object().__dir__)


class _SharedHelperCompiler(_HelperCompiler):
    """For a large helper of several entry points. It is kept, optimised, for other processes."""

    library_class = _SharedLibrary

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


class _EntryCompiler(_Compiler):
    """For a function that Python calls."""

    transforms_loops = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Library(self.state.targetctx.codegen(), "entry point")
        self.state.library.transforms_loops = self.transforms_loops
        self.state.library.enable_object_caching()

    def compile_extra(self, function: Any) -> Any:
        """Compile the function, and all that it calls."""
        with _replaced(types.Function, "get_call_type", _resolve_call_once):
            return super().compile_extra(function)


class _SimdEntryCompiler(_EntryCompiler):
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
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    """Replace an attribute of numba's for a while. The caller holds numba's compiler lock."""
    usual = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, usual)
