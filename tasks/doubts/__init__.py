"""Finds the values in files of valued scenarios that the rest of the files speak against. It drops none."""
