"""Compiling a stage only as far as the kernels that call it need: to LLVM's code, which they link and then optimize.

Left alone, numba optimizes each function with all that it calls and makes machine code of it, again at every level of
calls, though only the outermost copy ever runs. numba has no option for this, so its library class is extended here.
"""

from typing import Any, ClassVar

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_EXTENDED = ("_optimize_final_module", "_finalize_final_module", "_get_module_for_linking")


class _StageLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # it keeps this copy for the callers
        for function in self.get_defined_functions():
            function.linkage = Linkage.available_externally  # LLVM makes no machine code for these
        super()._finalize_final_module()


class StageCompiler(Compiler):  # type: ignore[misc]
    # numba asks anew for each kind of caller, in case options are inherited from it. `compiles_as` leaves none open.
    _results: ClassVar[dict[object, Any]] = {}

    def compile_extra(self, function: Any) -> Any:
        key = function, tuple(self.state.args)
        if key not in self._results:
            # A later numba that is built otherwise only compiles more slowly.
            if all(hasattr(JITCodeLibrary, name) for name in _EXTENDED):
                self.state.library = _StageLibrary(self.state.targetctx.codegen(), function.__qualname__)
            # Without metadata, as from the cache: numba would record its timings there twice.
            self._results[key] = super().compile_extra(function)._replace(metadata=None)
        return self._results[key]
