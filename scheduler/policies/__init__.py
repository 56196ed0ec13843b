"""The scheduling policies, and the index tables that hold their scores.

A policy scores (source, channel type) pairs, and may update the dual costs. It knows nothing of slots or reports.
"""
