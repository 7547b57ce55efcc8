import pytest
from support import COMMAND, Background


@pytest.fixture
def spawn(tmp_path_factory):
    """Starts processes, and ends those that outlive the test."""
    started, logs = [], tmp_path_factory.mktemp("logs")

    def start(*command, **options):
        started.append(Background(command, logs / str(len(started)), **options))
        return started[-1]

    yield start
    for background in reversed(started):
        background.end()


@pytest.fixture
def start(spawn):
    """Starts a scrflow command."""
    return lambda *arguments, **options: spawn(*COMMAND, *arguments, **options)
