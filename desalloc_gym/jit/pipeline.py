"""A quicker way to compile the functions that only other compiled functions call.

Numba optimises every function together with all that it calls, and makes machine code of it. For a step that ends up
inside its callers that work is thrown away, and at the kernel's depth of calls it is most of the time. This pipeline
leaves it to the outermost function. It leans on Numba's internals, so importing it fails on a release that is newer
than those tried, or that lacks them.
"""

import gc
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

NEWEST_TRIED = (0, 68)

if numba.version_info.short > NEWEST_TRIED:
    raise ImportError(f"this pipeline was not tried with Numba {numba.__version__}")
# Each lookup raises if the name is gone, which would otherwise show only during a compilation.
_OVERRIDDEN = JITCodeLibrary._optimize_final_module, JITCodeLibrary._finalize_final_module
_CALLED = llvm.create_pipeline_tuning_options, llvm.create_pass_builder, JITCodeLibrary.enable_object_caching


class _LinkOnly(JITCodeLibrary):
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def add_ir_module(self, module: Any) -> None:
        """A routine stays apart from its callers, since optimising one huge function takes longer than several."""
        for function in module.functions:
            if function.blocks and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _LinkOnlyCompiler(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _LinkOnly(self.state.targetctx.codegen(), "internal")


class _OnePass(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Without Numba's first pass, which prunes reference counts, and without unrolling, which only adds code."""
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization, options.loop_unrolling, options.loop_interleaving = True, False, False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _OnePassCompiler(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _OnePass(self.state.targetctx.codegen(), "entry")
        self.state.library.enable_object_caching()

    def compile_extra(self, function: Any) -> Any:
        """The garbage collector rests meanwhile: its passes over Numba's many objects take a fifth of the time."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


INNER: type = _LinkOnlyCompiler  # for functions that only compiled code calls
OUTER: type = _OnePassCompiler  # for those that Python calls
