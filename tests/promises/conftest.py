"""These tests use only what release 0.1.0 documented, and pass on that release too.

To check one against it, put a checkout of the release on PYTHONPATH.
"""

import json
import runpy
import signal
import warnings
from types import SimpleNamespace

import pytest


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs `python -m rayshard` in this process and the test's directory, and checks its status."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        monkeypatch.setattr("sys.argv", ["rayshard", *line.split()])
        handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}
        try:
            with warnings.catch_warnings(), pytest.raises(SystemExit) as ending:
                runpy.run_module("rayshard", run_name="__main__")
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        out, err = capsys.readouterr()
        assert ending.value.code == status, err
        if "--json" not in line or "--help" in line or status:
            return SimpleNamespace(out=out, err=err)
        fields = json.loads(out)
        assert fields["format"] == 1
        return fields

    return run
