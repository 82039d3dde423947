import signal

import pytest


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_as_at_a_terminal():
    """A process that a script starts in the background inherits a SIGINT that is ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)
