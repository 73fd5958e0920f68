"""Every snippet of the tutorial runs, and its own assertions hold."""

import re
import runpy
import shlex

import numpy as np
from support import ROOT

from sparsetile.cli import main
from sparsetile.readers import read_vector


def test_the_tutorial(tmp_path, monkeypatch):
    text = (ROOT / "docs" / "tutorial.md").read_text()
    snippets = {"python": "", "sh": ""}
    for language, code in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text):
        snippets[language] += code
    monkeypatch.chdir(tmp_path)
    (script := tmp_path / "tutorial.py").write_text(snippets["python"])
    session = runpy.run_path(str(script))
    assert session["plan"].report().tiles > 4 and (tmp_path / "plan.png").exists()
    for program, *arguments in map(shlex.split, snippets["sh"].splitlines()):
        assert (program, main(arguments)) == ("sparsetile", 0)
    np.testing.assert_allclose(session["A"] @ read_vector("x.mtx"), session["b"], rtol=1e-8)
