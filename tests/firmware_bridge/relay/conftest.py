import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.firmware_bridge.relay.ends import Site


@pytest.fixture
def site():
    """In a folder whose path is short enough for sockets."""
    with tempfile.TemporaryDirectory(prefix="eih-") as folder, ExitStack() as stack:
        yield Site(stack, Path(folder))
