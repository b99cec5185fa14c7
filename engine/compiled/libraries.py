"""Code libraries for numba that optimise a call tree once, at its root.

numba optimises every function and makes machine code of it, together with all that it calls. So a
helper five calls deep is compiled six times. Here a helper is only translated to LLVM's
intermediate representation, and the entry point that links it does the rest.

`pipeline_class` is a documented option, but the methods of a code library are not. A release of
numba that lacks one of them gets its usual libraries, which give the same results more slowly.
"""

from graphlib import TopologicalSorter
from typing import Any

from llvmlite import binding
from numba.core import codegen

_OVERRIDDEN = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module")
IS_SUPPORTED = all(hasattr(codegen.JITCodeLibrary, name) for name in _OVERRIDDEN)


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

    def _relink(self, old: binding.Linkage, new: binding.Linkage) -> None:
        for function in self._final_module.functions:
            if function.linkage == old and not function.is_declaration:
                function.linkage = new


class HelperLibrary(_Library):
    """A function that is translated, and no more."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # numba would copy the module to do this, since it keeps the original for machine code.
        self._relink(binding.Linkage.external, binding.Linkage.linkonce_odr)
        self._finalized, self._shared_module = True, self._final_module

    def linked_bitcode(self) -> bytes:
        """This function together with all that it calls."""
        module = self._final_module.clone()
        for library in self.call_tree():
            module.link_in(library._get_module_for_linking(), preserve=True)  # noqa: SLF001
        return bytes(module.as_bitcode())


class EntryLibrary(_Library):
    """A function that is optimised and made into machine code, with all that it calls."""

    transforms_loops = True

    def finalize(self) -> None:
        """Link the call tree, and compile it."""
        for library in self.call_tree():
            codegen.JITCodeLibrary.add_linking_library(self, library)
        super().finalize()

    def _optimize_final_module(self) -> None:
        self._relink(binding.Linkage.linkonce_odr, binding.Linkage.internal)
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
