"""Age limits for each source: model.py predicts, controller.py bids, counting.py counts, and verdict.py judges."""
