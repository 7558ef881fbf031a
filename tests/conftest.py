import os
import signal

import pytest

# What the tests read of the commands' output must not depend on who runs them.
os.environ["COLUMNS"] = "100"
for name in ("MOTES_PROGRESS", "MOTES_TRACEBACK", "FORCE_COLOR", "GITHUB_ACTIONS", "PY_COLORS"):
    os.environ.pop(name, None)


@pytest.fixture(autouse=True, scope="session")
def _ctrl_c_interrupts():
    """A shell starts a background job with SIGINT ignored, and Python then leaves it ignored.

    The tests of Ctrl-C would go through their very long runs to the end.
    """
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
