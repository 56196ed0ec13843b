"""The arrays that hold a cell between slots: what they are, and how they are made, grown and stored."""
