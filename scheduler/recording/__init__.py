"""Recordings: how they are written and read. `analysis/` works out what happened."""
