"""Numba's compiler with fewer passes of LLVM, which halves the first run.

The kernels are vectorised and unrolled by hand. Their loops run a few times each, so LLVM's own unrolling would only
slow them. The methods that are replaced here are private: under a Numba that lacks them, its own passes run.
"""

import contextlib
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Kernel(JITCodeLibrary):
    def _builder(self, level: int) -> Any:
        tuning = llvm.create_pipeline_tuning_options(speed_level=level)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
        return llvm.create_pass_builder(self._codegen._tm, tuning)

    def _optimize_functions(self, module: Any) -> None:
        try:
            module.data_layout = self._codegen._data_layout
            for function in module.functions:
                if not function.is_declaration:
                    passes = llvm.create_new_function_pass_manager()
                    passes.add_sroa_pass()
                    passes.add_simplify_cfg_pass()
                    passes.run(function, self._builder(1))
        except (AttributeError, TypeError):
            super()._optimize_functions(module)

    def _optimize_final_module(self) -> None:
        try:
            builder = self._builder(2)
            builder.getModulePassManager().run(self._final_module, builder)
        except (AttributeError, TypeError):
            super()._optimize_final_module()


class _Helper(_Kernel):
    """A function that only kernels call. They take in its code, so it needs no machine code of its own."""

    def _optimize_final_module(self) -> None:
        """The kernel does that."""

    def _finalize_final_module(self) -> None:
        with contextlib.suppress(AttributeError):
            self._finalized = True
            if self._get_module_for_linking() is not self._final_module:
                for function in self._final_module.functions:
                    if not function.is_declaration:
                        function.linkage = "available_externally"
        super()._finalize_final_module()


class KernelCompiler(Compiler):
    library = _Kernel

    def compile_extra(self, function: Any) -> Any:
        with contextlib.suppress(AttributeError, TypeError):
            library = self.library(self.state.targetctx.codegen(), function.__qualname__)
            library.enable_object_caching()
            self.state.library = library
        return super().compile_extra(function)


class HelperCompiler(KernelCompiler):
    library = _Helper
