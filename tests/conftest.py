"""Guards that hold for every test."""

import socket

import pytest

from sparsetile.readers import collection


@pytest.fixture(autouse=True, scope="session")
def no_real_collection():
    """Send names to a port of our own that refuses connections, in child processes too."""
    with socket.socket() as closed, pytest.MonkeyPatch.context() as patch:
        closed.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{closed.getsockname()[1]}"
        patch.setenv("SPARSETILE_COLLECTION_URL", address)
        patch.setenv("no_proxy", "127.0.0.1")
        patch.setattr(collection, "DEFAULT_URL", address)  # for a test that clears the variable
        yield address
