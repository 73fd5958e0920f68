import re

import pytest
from support import ROOT


def flags_in(text):
    return set(re.findall(r"--[a-z][a-z0-9-]*", text))


@pytest.mark.parametrize("command", ["solve", "bench", "inspect"])
def test_the_manual_and_the_help_have_the_same_flags(shell, command):
    introduction, shared, *rest = (ROOT / "docs" / "command-line.md").read_text().split("\n## ")
    (own,) = (section for section in rest if section.startswith(command))
    offered = flags_in(shell(f"{command} --help").out)
    assert flags_in(own) <= offered <= flags_in(introduction + shared + own)
