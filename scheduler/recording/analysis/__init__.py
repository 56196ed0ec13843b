"""What happened in a recording. `timeline` cuts it into blocks, and the others each take one block at a time."""
