"""How kernels are compiled, cached and called, and what they need of numba's internals to do so.

A *kernel* is a function that numba compiles to machine code, and that runs without the interpreter's lock.
"""
