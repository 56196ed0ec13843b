"""What a server reports about itself: Prometheus metrics, the log and the status RPC."""
