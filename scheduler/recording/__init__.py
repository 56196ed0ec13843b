"""Writes and reads recordings of a cell's reports and assignments. `analysis/` works out what happened in one."""
