"""Age limits, for each source. docs/method.md states the problem that this package solves.

A source's age may be above its *limit* for no more than an allowed *share* of the time. The package uses these terms:

| Term | Meaning |
|---|---|
| violation | A run of slots in which a source's age is above its limit |
| age reduction | The slots of age that a delivery would remove |
| threshold age | The age reduction at which a source would be granted in a cell without limits |
| bid | The age reduction that a source's scores are read at, as a multiple of its threshold age |
| price | The lowest bid that is enough for a grant, as a running mean over winners with little or no urgency |
| urgency | What a limit adds to its source's squared bid, in units of the squared price |
| claim | A grant that is won with an urgency of 1 or more |
| rate cap | The most grants a slot that one source's limit may claim |
| round | The `ROUND_SLOTS` slots in which each source is reviewed once |

| Module | Job |
|---|---|
| model.py | What a link predicts: the tries that a limit needs, and so the urgency of a grant at each age |
| controller.py | The feedback: each source's multiplier, the price, and the rate cap that protects other sources |
| counting.py | Each source's slots above its limit, and their causes |
| violations.py | The stages that count a violation when a delivery ends it |
| review.py | The stage that counts and plans each source once in a round |
| bidding.py | The stages that add urgencies to the bids, and then learn from the winners |
| verdict.py | Whether a limit holds, from the counts. The emulator and recordings use it too |
| standing.py | A copy of a cell's counts with their verdicts, for `status`, the metrics and the log |
"""
