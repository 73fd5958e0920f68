"""Guards that hold for every test, and what keeps the suite quick."""

import gc
import importlib.util
import re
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


def _skip_if_it_lacks_a_wheel(report):
    """These have no wheel on some machines, where the test extra leaves them out."""
    found = report.failed and re.search(
        r"No module named '(pyamg|pymetis|scotchpy|mtkahypar)'", report.longreprtext
    )
    if found and importlib.util.find_spec(found[1]) is None:
        report.outcome = "skipped"
        report.longrepr = report.fspath, 0, f"{found[1]} is not installed"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _skip_if_it_lacks_a_wheel((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _skip_if_it_lacks_a_wheel((yield))


@pytest.fixture(autouse=True)
def old_objects_left_alone():
    """numba keeps much of every kernel, and each full collection would scan it all again."""
    gc.collect()
    gc.freeze()


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """By default a worker gets hundreds of tests at once, and may end minutes after the others."""
    from xdist.scheduler import WorkStealingScheduling

    return WorkStealingScheduling(config, log) if config.getvalue("dist") == "load" else None
