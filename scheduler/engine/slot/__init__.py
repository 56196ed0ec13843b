"""The stages of one slot, from a report to an assignment. Start with run.py.

The *gateway* is the base station's side. It sends a *report*, which has the slot to decide and its feedback, and gets
an *assignment*, which has the slot's grants. A grant is *in flight* until its outcome is reported.

| Module | Job |
|---|---|
| run.py | The slot function, which calls the next two in turn |
| intake.py | The first half: it checks the report, and updates the estimators with it |
| answer.py | The second half: it makes the assignment from the estimates |
| validation.py | The check of a report |
| membership.py | Joins, moves and leaves |
| substitutions.py | The grants that the gateway made in place of an assignment |
| outcomes.py | ACK, NACK and NOT_SENT |
| reported_ages.py | The ages that the gateway reports |
| missing_outcomes.py | What is presumed of a grant whose outcome does not come |
| feedback.py | The gateway's feedback delay and losses, and the slots that its reports name |
| learning.py | Updating the link estimators with the result of one grant |
| grants.py | Putting a grant in flight, and withdrawing one |
| age_reductions.py | Each source's expected age, and the age that a delivery would remove |
| scoring.py | Each bidder's score on each channel type |
| assigning.py | The matching, the grants and the candidates |
| prefetching.py | Loading a large cell's records before they are needed. It changes no result |
"""
