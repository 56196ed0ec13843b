"""Calls and streams, over gRPC and on the slot socket."""
