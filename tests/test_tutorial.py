"""The tutorial runs as written, and prints what it shows."""

import doctest
import re
import shlex

import numpy as np
from support import ROOT

from sparsetile.cli import main
from sparsetile.readers import read_vector

BLOCK = re.compile(r"(?ms)^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?")
# These lines depend on the machine, apart from their labels.
VARYING = re.compile(r"(?m)^( *(?:executor|threads|(?:setup )?seconds|data|residual))  .*$")


def test_the_tutorial(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    session, compared = {"__name__": "tutorial"}, 0
    blocks = BLOCK.findall((ROOT / "docs" / "tutorial.md").read_text())
    for number, (language, code, shown) in enumerate(blocks):
        if language == "python":
            (script := tmp_path / f"snippet{number}.py").write_text(code)
            exec(compile(code, str(script), "exec"), session)
        else:
            for program, *arguments in map(shlex.split, code.splitlines()):
                assert (program, main(arguments)) == ("sparsetile", 0)
        printed = capsys.readouterr().out
        if shown or language == "python":
            expected = VARYING.sub(r"\1 ...", shown)
            flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            assert doctest.OutputChecker().check_output(expected, printed, flags), printed
            compared += bool(shown)
    assert compared == 9 and session["plan"].report().tiles > 4
    assert (tmp_path / "plan.png").exists() and (tmp_path / "residuals.png").exists()
    np.testing.assert_allclose(session["A"] @ read_vector("x.mtx"), session["b"], rtol=1e-8)
