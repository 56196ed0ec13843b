"""Works out what happened in a recording, in one pass and with memory that does not grow with its length.

`timeline.py` turns a cell's messages into the blocks that `block.py` defines. `cell_analysis.py` hands each block to
the other modules, which add to it or accumulate their figures from it.
"""
