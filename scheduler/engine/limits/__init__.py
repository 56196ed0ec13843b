"""Age limits, for each source. docs/method.md states the problem that this package solves.

| Module | Job |
|---|---|
| model.py | What a link predicts: the tries that a limit needs, and so the urgency of a grant at each age |
| controller.py | The feedback: each source's multiplier, the cell's price, and the ration that protects other sources |
| counting.py | Each source's slots above its limit, and their causes |
| stages.py | The stages of a slot, which join those three to the cell's state |
| verdict.py | Whether a limit holds, from such counts. The emulator and recordings use it too |
| standing.py | A copy of a cell's counts with their verdicts, for `status`, the metrics and the log |
"""
