"""Questions about a run's loss. Each makes cases, puts them to the method's `LossModel`, and arranges the answers."""
