"""The emulated uplink that the scheduler is tested against. Its command line is public; its Python names are not.

Each package imports only from those below it in this table.

| Package | Holds |
|---|---|
| cli | The commands and their options |
| reports | Tables, plots, JSON and CSV |
| runs | The loops that play a radio against a scheduler |
| statistics | Ages, bounds and verdicts from a finished run's counters |
| radio | The sources, the links and the base station |
| scenarios | The description of what is played, and the bundled files |
"""
