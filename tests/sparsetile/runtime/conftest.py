import collections

import pytest

from sparsetile.executors import inspections, shared_memory
from sparsetile.inspectors.inspection import Inspection
from sparsetile.runtime.session import Session


@pytest.fixture
def counts(monkeypatch):
    """How often each costly stage has run."""
    found = collections.Counter()

    def count(stage, owner, name):
        original = getattr(owner, name)

        def counted(*args, **keywords):
            found[stage] += 1
            return original(*args, **keywords)

        monkeypatch.setattr(owner, name, counted)

    count("inspect", inspections, "inspect")
    count("pack", Inspection, "store")
    count("link", shared_memory, "linked")
    count("interpret", Session, "__init__")
    return found
