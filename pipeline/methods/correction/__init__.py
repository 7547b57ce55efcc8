"""Answers a run's questions by paired valuations, with its proxy as a control variate."""
