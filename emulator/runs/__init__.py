"""Ways to play the radio against a scheduler: once, over several policies and seeds, or under load.

In *lock step* the radio waits for each assignment, so no answer is ever late. *On the clock* each slot happens at its
time, with the scheduler's answer or without. A function `advance` is told of the work that is done, for a progress bar.
"""
