"""How kernels are compiled, cached and called. Only this package knows numba's internals."""
