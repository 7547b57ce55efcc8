"""Example jobs, as `scrflow example` prints them."""
