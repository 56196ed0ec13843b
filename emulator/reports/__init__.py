"""How results are printed, plotted and written to files. Nothing here plays a run or computes a statistic."""
