"""The parts of a comparison of two runs: what differs, the runs in between, and the change as a pair measures it."""
