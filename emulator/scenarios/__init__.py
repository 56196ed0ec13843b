"""What is played: cells, the settings of their radio, traces, and the bundled files."""
