"""The building blocks of models: curves, life tables, rate models and scenario tables."""
