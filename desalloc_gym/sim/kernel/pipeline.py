"""A quicker way to compile the functions that only other compiled functions call.

Numba optimises every function together with all that it calls, and makes machine code of it. For a step that ends up
inside its callers that work is thrown away, and at the kernel's depth of calls it is most of the time. This pipeline
leaves it to the outermost function. It leans on Numba's internals, so releases it was not tried with go without it.
"""

from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

NEWEST_TRIED = (0, 68)


class _LinkOnly(JITCodeLibrary):
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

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


PIPELINE = _LinkOnlyCompiler if numba.version_info.short <= NEWEST_TRIED else Compiler
