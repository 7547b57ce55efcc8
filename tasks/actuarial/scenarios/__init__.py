"""Economic scenarios for users' cash-flow models: the generator, its table and the martingale test."""
