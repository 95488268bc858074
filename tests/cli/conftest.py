import sys
import warnings

import pytest

from aoquarks.cli import console
from aoquarks.cli.app import app


@pytest.fixture
def aoquarks(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, and give its exit status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["aoquarks", *arguments.split()])
        with pytest.raises(SystemExit) as stop, warnings.catch_warnings():
            console.run(app)
        return stop.value.code or 0, *capsys.readouterr()

    return run
