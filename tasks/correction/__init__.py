"""Corrects a proxy's answers by paired valuations. docs/correction.md has the method."""
