"""The RPCs and the scheduling streams, over gRPC and over the Unix socket that carries only slots."""
