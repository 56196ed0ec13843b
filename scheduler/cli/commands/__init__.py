"""The commands of `swim-scheduler`, one in each file. Each has an EXAMPLE for its --help.

A command imports what is slow to load inside its function, so that --help is quick.
"""
