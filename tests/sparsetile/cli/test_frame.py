"""What every command shares: help, errors, exit codes and JSON."""

import json
import os
import subprocess
import sys
import types
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

from sparsetile import cli
from sparsetile.cli.output import print_json


@pytest.fixture
def command(monkeypatch):
    module = types.ModuleType("sparsetile.cli.echo")
    module.SUMMARY, module.EXAMPLE = "Say it 100% back.", "sparsetile echo 3"
    module.add_arguments = lambda parser: parser.add_argument("number", type=int)
    module.run = lambda args: args.number + args.json
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setattr(cli, "COMMANDS", ["echo"])
    return module


def failing(error):
    def run(args):
        raise error

    return run


def test_arguments_reach_the_command_and_its_code_comes_back(command):
    assert cli.main(["echo", "0"]) == 0
    assert cli.main(["echo", "0", "--json"]) == 1


def test_help_and_version(command, capsys):
    for arguments, expected in [
        (["--help"], "Say it 100% back."),
        (["echo", "--help"], "example:\n  sparsetile echo 3"),
        (["--version"], f"sparsetile {metadata.version('sparsetile')}"),
    ]:
        assert cli.main(arguments) == 0
        assert expected in capsys.readouterr().out


def test_every_real_command_has_an_example(capsys):
    assert cli.main(["--help"]) == 0
    for name in cli.COMMANDS:
        assert cli.main([name, "--help"]) == 0
        assert f"sparsetile {name} " in capsys.readouterr().out.partition("example:")[2]


@pytest.mark.parametrize(
    "arguments", [[], ["ecko"], ["echo"], ["echo", "x"], ["echo", "1", "--js"]]
)
def test_bad_arguments_give_one_line(command, capsys, arguments):
    assert cli.main(arguments) == 2
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1 and "--help" in err


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (ValueError("two\n  lines"), "two lines"),
        (FileNotFoundError(2, "No such file", "a.mtx"), "a.mtx: No such file"),
        (ImportError("needs h5py"), "needs h5py"),
        (MemoryError(), "out of memory"),
    ],
)
def test_mistakes_give_one_line_and_json(command, capsys, error, message):
    command.run = failing(error)
    assert cli.main(["echo", "1", "--json"]) == 2
    out, err = capsys.readouterr()
    assert err == f"sparsetile: error: {message}\n"
    assert json.loads(out) == {"error": message}


def test_interrupts_end_quietly_but_bugs_do_not(command):
    command.run = failing(KeyboardInterrupt())
    assert cli.main(["echo", "1"]) == 130
    command.run = failing(KeyError())
    with pytest.raises(KeyError):
        cli.main(["echo", "1"])


def test_a_closed_pipe_is_silent():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        arguments = [sys.executable, "-m", "sparsetile", "--version"]
        child = subprocess.run(arguments, stdout=pipe, stderr=subprocess.PIPE)
    assert (child.returncode, child.stderr) == (141, b"")


def test_json_is_strict(capsys):
    values = np.array([1, np.inf]), np.float32("nan"), np.True_, 1j, Path("a")
    print_json({np.int64(3): values})
    expected = {"3": [[1, None], None, True, {"real": 0, "imag": 1}, "a"]}
    assert json.loads(capsys.readouterr().out) == expected
