"""Regression proxies for the value at the horizon."""
