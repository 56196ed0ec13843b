"""What a server tells of itself: metrics, log and status."""
