"""Risk drivers: their ranges, their real-world distribution and their dependence."""
