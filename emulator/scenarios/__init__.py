"""What the emulator plays: cells, the settings of their radio, K7 traces, and the bundled scenario files.

`fitting/` makes a scenario from a recording.
"""
