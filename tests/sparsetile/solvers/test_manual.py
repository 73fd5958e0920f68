import re

from support import ROOT

from sparsetile import solvers

PAGE = (ROOT / "docs" / "solvers.md").read_text(encoding="utf-8")


def test_the_code_runs_and_its_assertions_hold():
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), names)
    assert {"basis", "M", "ml"} <= names.keys()


def test_every_public_name_is_described():
    assert [name for name in solvers.__all__ if f"`{name}(" not in PAGE] == []
