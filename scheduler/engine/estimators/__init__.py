"""What the engine believes of each source, and how outcomes change that. docs/method.md has the formulas."""
