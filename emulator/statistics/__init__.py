"""What a run measured: ages, bounds, verdicts and their confidence intervals.

These modules read the counters of a finished `Uplink`, and fill the records of `summaries.py`. The *measured* slots are
those after the warm-up.
"""
