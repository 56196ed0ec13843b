"""Fits a scenario to a recording, for `swim-scheduler recording --scenario`. `fit.py` puts the parts together."""
