"""A numba compiler that takes a stage only as far as LLVM's intermediate code, which shortens the compile time.

A *stage* is a function that is only ever compiled into the kernels that call it. They link its code and optimize it.
Left alone, numba optimizes each function with all that it calls and makes machine code of it, again at every level of
calls, though only the outermost copy ever runs. numba has no option for this, so its library class is extended here.
"""

from typing import Any, ClassVar

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# The private methods of numba's library class that `_StageLibrary` relies on.
_REQUIRED_METHODS = ("_optimize_final_module", "_finalize_final_module", "_get_module_for_linking")


class _StageLibrary(JITCodeLibrary):  # type: ignore[misc]
    """A library of code that callers can link, but that is neither optimized as a whole nor made into machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        # numba keeps the copy that this call makes, so the callers get the functions with their original linkage.
        self._get_module_for_linking()
        for function in self.get_defined_functions():
            function.linkage = Linkage.available_externally  # LLVM makes no machine code for these
        super()._finalize_final_module()


class StageCompiler(Compiler):  # type: ignore[misc]
    """Compiles each stage into a `_StageLibrary`, once for each list of argument types."""

    # numba asks again for each kind of caller, in case the stage inherits options from it. `kernel.compiles_as` sets
    # all such options, so the first result serves every caller.
    _results: ClassVar[dict[object, Any]] = {}

    def compile_extra(self, function: Any) -> Any:
        """numba's entry point for compiling a Python function. Returns its compile result."""
        key = function, tuple(self.state.args)
        if key not in self._results:
            # With a numba that lacks these methods, stages still work, and only compile more slowly.
            if all(hasattr(JITCodeLibrary, name) for name in _REQUIRED_METHODS):
                self.state.library = _StageLibrary(self.state.targetctx.codegen(), function.__qualname__)
            # The metadata is dropped, as in a cached result, since numba would record its timings there twice.
            self._results[key] = super().compile_extra(function)._replace(metadata=None)
        return self._results[key]
