"""A command has only its own folder on the path, though the tests have all of scripts/."""

import re
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"


def test_each_command_finds_beside_it_the_folders_that_it_imports():
    folders = {path.name for path in SCRIPTS.iterdir() if path.is_dir()}
    commands = [
        p for kind in ("benchmarks", "planners", "proofs") for p in SCRIPTS.glob(f"{kind}/*.py")
    ]
    imported = {
        (command.parent / name, command.name)
        for command in commands
        for name in re.findall(r"^\s*(?:from|import) (\w+)", command.read_text(), re.MULTILINE)
        if name in folders
    }
    assert len(imported) > 30
    assert [pair for pair in imported if not pair[0].is_dir()] == []
