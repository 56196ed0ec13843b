"""A server's cells: their locks, their registry, their periodic maintenance and their store on disk."""
