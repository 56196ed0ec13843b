"""A server's cells: who holds them, their upkeep and their store."""
