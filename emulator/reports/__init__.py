"""How results are printed, plotted and written to files."""
