"""Code libraries for numba that optimise a call tree once, at its root.

numba optimises every function and makes machine code of it, together with all that it calls. So a
helper five calls deep is compiled six times. Here a helper is only translated to LLVM's
intermediate representation, and the entry point that links it does the rest. A helper that several
entry points share is optimised once for them all.
"""

from graphlib import TopologicalSorter
from typing import Any

from llvmlite import binding
from numba.core import codegen


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    transforms_loops = False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.callees: list[Any] = []

    def add_linking_library(self, library: Any) -> None:
        self.callees.append(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)

    def _link_and_optimise(self) -> None:
        """Link the call tree. What is shared has been optimised already, so it comes last."""
        libraries = self._call_tree()
        self._link([one for one in libraries if not isinstance(one, SharedLibrary)])
        self._run_passes()
        self._link([one for one in libraries if isinstance(one, SharedLibrary)])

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


class HelperLibrary(_Library):
    """A function that is translated, and no more."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # numba would copy the module to do this, since it keeps the original for machine code.
        self._relink(binding.Linkage.external, binding.Linkage.linkonce_odr)
        self._finalized, self._shared_module = True, self._final_module


class SharedLibrary(HelperLibrary):
    """A function that is optimised with all that it calls, but not made into machine code."""

    def bitcode(self) -> bytes:
        """The finished code."""
        return bytes(self._get_module_for_linking().as_bitcode())

    def load(self, bitcode: bytes) -> None:
        """Take finished code in place of compiling."""
        self._final_module = binding.parse_bitcode(bitcode)
        self._finalize_final_module()

    def _optimize_final_module(self) -> None:
        self._link_and_optimise()
        self.callees = []


class EntryLibrary(_Library):
    """A function that is optimised and made into machine code, with all that it calls."""

    def _optimize_final_module(self) -> None:
        self._link_and_optimise()
