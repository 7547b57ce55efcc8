"""Estimators that telescope the chance of a loss beyond a threshold over levels of accuracy."""
