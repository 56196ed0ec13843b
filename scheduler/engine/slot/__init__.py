"""The stages of one slot, from a report to an assignment."""
