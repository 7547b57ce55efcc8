"""Writes the files that users ask for."""
