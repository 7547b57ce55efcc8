"""Risk measures and their intervals."""
