"""What a run measured, and how that is printed, plotted and written."""
