"""Failures that a user can act on. Each message names the cause and the remedy."""


class InputError(ValueError):
    """A job, a file or a store cannot be used as given."""


class ModelError(RuntimeError):
    """A model raised, or returned something that its contract forbids."""
