"""A slot from bytes to bytes, without the interpreter."""
