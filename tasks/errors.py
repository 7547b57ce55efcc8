"""Failures that a user can act on. Each message names the cause and the remedy."""


class InputError(ValueError):
    """A job, a model, a file, a store or a cluster cannot be used as given."""


class OutOfReach(InputError):
    """A run has shown that a question has no answer. Its store is whole, and goes on with another question."""


class RunError(RuntimeError):
    """A run failed after it had started. Its finished blocks are in the store."""


class AwaitingAnswers(RunError):
    """A run has handed out a request, and goes on once a person has had it answered."""


class ModelError(RunError):
    """A model raised, or returned something that its contract forbids."""


class ImpureModelError(ModelError):
    """A model's results depend on more than its arguments. Trying again could only hide that."""
