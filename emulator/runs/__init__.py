"""Ways to play the radio against a scheduler: once, on the clock, side by side, or under load."""
