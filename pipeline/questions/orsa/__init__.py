"""The table [orsa]: what is refused, the stages, and the answers."""
