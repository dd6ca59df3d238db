"""This module gives Numba's compiler fewer LLVM optimisation passes, which halves the time of the first run.

The compiled functions are vectorised and unrolled by hand. Their loops run only a few times each, so LLVM's own
unrolling would slow them. The methods that are overridden here are private to Numba. Under a release of Numba that
lacks them, its own passes run.
"""

import contextlib
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _KernelLibrary(JITCodeLibrary):
    """Numba's container for a function's LLVM code, changed to optimise that code without unrolling or vectorising."""

    def _pass_builder(self, speed_level: int) -> Any:
        """Return an LLVM pass builder for the optimisation level -O`speed_level`, with no unrolling or vectorising."""
        tuning = llvm.create_pipeline_tuning_options(speed_level=speed_level)
        tuning.loop_unrolling = False
        tuning.loop_vectorization = False
        tuning.slp_vectorization = False
        return llvm.create_pass_builder(self._codegen._tm, tuning)

    def _optimize_functions(self, module: Any) -> None:
        """Run two cheap passes on each function of `module`: move variables into registers, and simplify branches."""
        try:
            module.data_layout = self._codegen._data_layout
            for function in module.functions:
                if not function.is_declaration:
                    passes = llvm.create_new_function_pass_manager()
                    passes.add_sroa_pass()
                    passes.add_simplify_cfg_pass()
                    passes.run(function, self._pass_builder(speed_level=1))
        except (AttributeError, TypeError):
            super()._optimize_functions(module)

    def _optimize_final_module(self) -> None:
        """Run LLVM's -O2 pipeline once, on the function together with the helpers that have been linked into it."""
        try:
            builder = self._pass_builder(speed_level=2)
            builder.getModulePassManager().run(self._final_module, builder)
        except (AttributeError, TypeError):
            super()._optimize_final_module()


class _HelperLibrary(_KernelLibrary):
    """Numba's container for a function that only other compiled functions (*kernels*) call.

    Each kernel links in the function's LLVM code, so the function needs no machine code of its own.
    """

    def _optimize_final_module(self) -> None:
        """Do nothing, because each kernel that calls this function optimises it as part of itself."""

    def _finalize_final_module(self) -> None:
        """Set aside a copy of the LLVM code for kernels to link, and then stop LLVM from making machine code of it."""
        with contextlib.suppress(AttributeError):
            self._finalized = True
            linkable_module = self._get_module_for_linking()
            if linkable_module is not self._final_module:
                for function in self._final_module.functions:
                    if not function.is_declaration:
                        function.linkage = "available_externally"
        super()._finalize_final_module()


class KernelCompiler(Compiler):
    """Numba's compiler pipeline with fewer LLVM passes. Pass it to Numba as the `pipeline_class`."""

    library_class = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        """Compile `function` into a new `library_class`, or into Numba's own library if that cannot be made."""
        with contextlib.suppress(AttributeError, TypeError):
            library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
            library.enable_object_caching()
            self.state.library = library
        return super().compile_extra(function)


class HelperCompiler(KernelCompiler):
    """Numba's compiler pipeline for a function that only compiled code calls, which gets no machine code of its own."""

    library_class = _HelperLibrary
