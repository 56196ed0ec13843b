"""Reads and writes users' files: cell files, site surveys and index grids.

A reader returns a validated value, or raises an InputError of one line with the place, the cause and the remedy.
"""
