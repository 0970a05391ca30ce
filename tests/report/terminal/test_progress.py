import io
import threading

import pytest
from rich.console import Console

from rayshard.planning.progress import counted, stage, watching
from rayshard.report.terminal import progress


@pytest.mark.parametrize("terminal", [True, False])
def test_open_stages_are_shown_while_the_work_says_nothing(terminal, monkeypatch, eventually):
    monkeypatch.setattr(progress, "NOTABLE_S", 0.05)
    monkeypatch.setattr(progress, "BETWEEN_LINES_S", 0.05)
    screen = io.StringIO()
    console = Console(file=screen, force_terminal=terminal, width=100, _environ={"TERM": "xterm"})
    with progress.show_progress(console), stage("Planning stream"):
        for number in counted(range(2000), "masters"):
            if number == 1200:
                eventually(lambda: "Planning stream: masters 1,200/2,000" in screen.getvalue())
    assert ("\x1b[" in screen.getvalue()) == terminal
    assert "progress" not in [thread.name for thread in threading.enumerate()]


def test_a_log_hears_nothing_of_quick_work():
    log = io.StringIO()
    with progress.show_progress(Console(file=log, force_terminal=False)), stage("Planning"):
        pass
    assert log.getvalue() == ""


def test_a_stage_ends_with_its_loop_however_that_ends():
    with watching() as stages:
        for _ in counted(range(5), "iterations"):
            assert list(map(str, stages)) == ["iterations 0/5"]
            break
        with pytest.raises(ValueError), stage("Planning"):
            raise ValueError
        assert stages == []
