"""What a cell, a report and an assignment are, and what makes one valid. Every other package uses these types."""
