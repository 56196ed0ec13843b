"""Compiled code that turns a request's bytes into its response's bytes, without the Python interpreter."""
