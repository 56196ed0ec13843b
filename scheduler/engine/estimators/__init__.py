"""The estimators: what the engine infers about each source and link from the gateway's feedback.

| Module | Estimates | Method |
|---|---|---|
| age_reduction | The age that a delivery would remove | A heuristic mixture of a periodic and an aperiodic model |
| periods | How many samples a periodic source holds | Periodic arrivals with Student's t errors |
| period_fit | A source's period and phase, and whether it keeps them | An alpha-beta filter, and Bayes' rule |
| timestamps | When a sample arrived, and a source's latency and queue | Heuristics |
| liveness | The probability that a source is reachable | Bayes' rule on its run of failures |
| links | A link's long-run success probabilities | A Beta posterior, with CUSUM tests for a change |
| own_links | A source's own success probabilities within its group | Shrinkage by a non-negative garrote |
| quality | The success probability, given channel measurements | A regression for each range of a measurement's age |
| regression | The success probability, given one measurement | Online logistic regression |
| scale | The median and spread of the cell's measurements | Robust statistics |
| bursts | The loss of success probability after recent failures | Counts of actual against expected deliveries |

The estimators read and update the records of state/, and the stages of slot/ call them. docs/method.md shows how their
estimates combine into a score.
"""
