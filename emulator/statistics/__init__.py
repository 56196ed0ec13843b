"""What a run measured: ages, bounds, verdicts and their confidence intervals."""
