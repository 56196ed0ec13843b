"""The emulated uplink. It shares no logic with the scheduler, whose answers it checks.

A run talks to `uplink.Uplink`. `world.py` applies the scenario's events to the arrays of `state.py`, and the kernels of
`transmission.py` play each slot on those arrays.
"""
