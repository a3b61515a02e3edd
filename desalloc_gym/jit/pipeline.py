"""A quicker way to compile.

Numba optimises every function together with all that it calls, and makes machine code of it. For a step that ends up
inside its callers that work is thrown away, and at the kernel's depth of calls it is most of the time. These pipelines
leave it to the outermost function. They lean on Numba's internals, so importing them fails on a release that is newer
than those tried, or that lacks them.
"""

import functools
import gc
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys

from desalloc_gym.jit.inference import RememberingContext
from desalloc_gym.jit.lowering import LeanLowering

NEWEST_TRIED = (0, 68)

if numba.version_info.short > NEWEST_TRIED:
    raise ImportError(f"this pipeline was not tried with Numba {numba.__version__}")
# Each lookup raises if the name is gone, which would otherwise show only during a compilation.
_OVERRIDDEN = (
    JITCodeLibrary._optimize_functions,
    JITCodeLibrary._optimize_final_module,
    JITCodeLibrary._finalize_final_module,
)
_CALLED = llvm.create_pipeline_tuning_options, llvm.create_pass_builder, JITCodeLibrary.enable_object_caching

# Of Numba's passes, those that code needs if it has no array expression, comprehension or reference count.
_PLAIN_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.RewriteSemanticConstants,
    untyped_passes.DeadBranchPrune,
    untyped_passes.GenericRewrites,
    untyped_passes.InlineInlinables,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.InlineOverloads,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _Unsimplified(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """The passes over the final module do all that these would."""


class _LinkOnly(_Unsimplified):
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def add_linking_library(self, library: Any) -> None:
        if library is not rtsys.library:  # the outermost function brings Numba's runtime
            super().add_linking_library(library)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _KeptApart(_LinkOnly):
    def add_ir_module(self, module: Any) -> None:
        """A routine stays apart from its callers, since optimising one huge function takes longer than several."""
        for function in module.functions:
            if function.blocks and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)


class _OnePass(_Unsimplified):
    def _optimize_final_module(self) -> None:
        """Without Numba's first pass, which prunes reference counts, and without unrolling, which only adds code."""
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization, options.loop_unrolling, options.loop_interleaving = True, False, False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _Compiler(Compiler):
    """Numba's pipeline, with this package's inference and lowering."""

    library: type
    plain = False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        state, flags = self.state, self.state.flags
        state.typingctx = state.targetctx.typing_context = _typing(state.typingctx, flags.nrt, flags.error_model)
        state.library = self.library(state.targetctx.codegen(), "desalloc")
        state.library.enable_object_caching()

    def define_pipelines(self) -> list[Any]:
        (manager,) = super().define_pipelines()
        manager.passes = [
            (LeanLowering if each is typed_passes.NativeLowering else each, description)
            for each, description in manager.passes
            if each in _PLAIN_PASSES or not self.plain
        ]
        return [manager]

    def compile_extra(self, function: Any) -> Any:
        """The garbage collector rests meanwhile: its passes over Numba's many objects take a fifth of the time."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class Inner(_Compiler):
    """For functions that only compiled code calls."""

    library, plain = _KeptApart, True


class Outer(_Compiler):
    """For functions that Python calls."""

    library, plain = _OnePass, True


class Allocating(_Compiler):
    """For those that also create arrays."""

    library = JITCodeLibrary


class _Overload(_Compiler):
    """For what Numba itself implements in Python."""

    library = _LinkOnly


@functools.cache
def _typing(shared: Any, nrt: bool, error_model: str) -> RememberingContext:
    flags = {"_nrt": nrt, "error_model": error_model, "forceinline": False, "no_cfunc_wrapper": True}
    return RememberingContext(shared, flags | {"pipeline_class": _Overload})
