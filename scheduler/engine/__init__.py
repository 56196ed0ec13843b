"""One cell's state, and the function that decides its slots. Nothing here does I/O, reads a clock or uses protobuf."""
