"""The mathematics of the scheduler, as functions of arrays: one source's problem, the indices, matching and bounds.

Nothing here knows of cells or slots. "Zou et al." is the SWIM paper: Zou, Kim, Lin and Chiang, MobiHoc 2021.
"""
