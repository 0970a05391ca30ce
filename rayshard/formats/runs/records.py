"""Saved runs. A directory holds any number of them, in the folders run-001, run-002, ...

Each has a run.json, a rounds.jsonl that grows by a line a round, and perhaps a counters.jsonl.
"""

import json
import os
import platform
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib import metadata
from itertools import compress
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, TypeAdapter
from pydantic_core import to_json

from rayshard import __version__
from rayshard.errors import InputError, RunError
from rayshard.formats.atomic import atomic_file, write_text
from rayshard.formats.runs.counters import FILE_NAME, CounterLog, read_counters
from rayshard.formats.scenarios.files import scenario_from_dict, scenario_to_dict
from rayshard.formats.text import read_text, reading
from rayshard.formats.versions import check_format
from rayshard.model.measured.counters import Counters
from rayshard.model.plan import MasterPlan, Plan
from rayshard.model.rounds import RoundRecord
from rayshard.model.scenario import Scenario

FORMAT = 1
_FOLDER = re.compile(r"run-([0-9]+)")
_ROUND = TypeAdapter(RoundRecord)
_WEIGHT: TypeAdapter[float] = TypeAdapter(Annotated[float, Field(ge=1, allow_inf_nan=False)])
_MASTER_PLANS = TypeAdapter(tuple[MasterPlan, ...])


@dataclass(frozen=True)
class Revision:
    """From round `round` on, the policy of `plan` ran this plan."""

    round: int
    plan: Plan


@dataclass(frozen=True)
class SavedRun:
    """`plans` are those that the run began with. Their times include the time scale.

    Where only a sample of the rounds was saved, `weights` gives by round number the inverse of a
    round's chance to be in it. A round that is not listed has weight 1.
    """

    folder: Path
    started: str
    settings: dict[str, Any]
    versions: dict[str, str]
    plans: tuple[Plan, ...]
    rounds: tuple[RoundRecord, ...]
    revisions: tuple[Revision, ...]
    weights: dict[int, float] = field(default_factory=dict)
    counters: tuple[Counters, ...] = ()

    @property
    def name(self) -> str:
        return self.folder.resolve().name

    @property
    def from_operator(self) -> bool:
        """Whether its rounds are the products of a user's program."""
        return self.settings.get("source") == "operator"

    @property
    def summed(self) -> bool:
        """Whether its rounds are Aᴴ y or Aᴴ A x on A's own shards, where a task is one sum."""
        operation, shards = self.settings.get("operation", "forward"), self.settings.get("shards")
        return operation != "forward" and shards != "transpose"

    @property
    def injected(self) -> bool:
        return self.settings.get("delays", "none") != "none"

    @property
    def hosts(self) -> dict[str, str]:
        """Each worker's machine when the run began."""
        return {worker["name"]: worker["host"] for worker in self.settings.get("workers", ())}

    @property
    def workers_apart(self) -> bool:
        """Whether every worker had a machine of its own."""
        return len(set(self.hosts.values())) == len(self.hosts) > 1


def check_run_directory(directory: Path) -> None:
    """Refuse a directory in which no run could be saved. It need not exist yet."""
    nearest = next(p for p in (directory, *directory.absolute().parents) if os.path.lexists(p))
    if not nearest.is_dir():
        raise InputError(f"Cannot save runs in {directory}: {nearest} is not a directory.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot save runs in {directory}: {nearest} is read-only.")


class RunWriter:
    """Saves one run in a new folder of `directory`. Earlier runs there are left as they are."""

    def __init__(self, directory: Path, plans: Sequence[Plan], settings: dict[str, Any]) -> None:
        check_run_directory(directory)
        self._scenario = plans[0].scenario
        self._head: dict[str, Any] = {
            "format": FORMAT,
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "settings": settings,
            "versions": {
                "rayshard": __version__,
                "python": platform.python_version(),
                **{name: metadata.version(name) for name in ("ray", "numpy", "scipy")},
            },
            "scenario": scenario_to_dict(self._scenario),
            "plans": [self._plan_to_dict(plan) for plan in plans],
        }
        text = _line(self._head).decode()
        try:
            self.folder = _new_folder(directory)
            self._file = (self.folder / "rounds.jsonl").open("xb")
        except OSError as error:
            raise InputError(f"Cannot save runs in {directory}: {error.strerror}.") from error
        write_text(self.folder / "run.json", text)
        self.counters = CounterLog(self.folder / FILE_NAME)

    @property
    def size(self) -> int:
        """The bytes in rounds.jsonl."""
        return self._file.tell()

    def append(self, record: RoundRecord, weight: float = 1.0) -> None:
        self._write(_line(record if weight == 1 else {**vars(record), "weight": weight}))

    def revise(self, round_index: int, plan: Plan) -> None:
        """Record that `plan` replaces its policy's earlier one, from round `round_index` on."""
        self._write(_line({"round": round_index, "plan": self._plan_to_dict(plan)}))

    def keep_lines(self, kept: Sequence[bool]) -> None:
        """Drop the other rounds and revisions. `kept` has an entry for each, in order."""
        path = self.folder / "rounds.jsonl"
        self._file.close()
        with path.open("rb") as old, atomic_file(path) as new:
            new.writelines(compress(old, kept))
        self._file = path.open("ab")

    def add_settings(self, **settings: object) -> None:
        self._head["settings"] = self._head["settings"] | settings
        write_text(self.folder / "run.json", _line(self._head).decode())

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _write(self, line: bytes) -> None:
        try:
            self._file.write(line)
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"Cannot add to {self._file.name}: {error.strerror}. Earlier rounds are saved."
            ) from error

    def _plan_to_dict(self, plan: Plan) -> dict[str, Any]:
        stored = {key: getattr(plan, key) for key in ("policy", "mode", "notes", "masters")}
        if plan.scenario != self._scenario:
            stored["scenario"] = scenario_to_dict(plan.scenario)
        return stored


def _line(fields: object) -> bytes:
    # This runs between live rounds, and is several times faster than the json module.
    return to_json(fields, fallback=_plain) + b"\n"


def _plain(value: Any) -> Any:
    """NumPy's scalars as Python's."""
    return value.tolist()


def _numbered_folders(directory: Path) -> list[tuple[int, Path]]:
    matches = ((_FOLDER.fullmatch(path.name), path) for path in directory.iterdir())
    return sorted((int(match[1]), path) for match, path in matches if match)


def _new_folder(directory: Path) -> Path:
    directory.mkdir(parents=True, exist_ok=True)
    while True:
        last = max((number for number, _ in _numbered_folders(directory)), default=0)
        folder = directory / f"run-{last + 1:03}"
        try:
            folder.mkdir()
        except FileExistsError:
            continue  # Another run took this number just now.
        return folder


def read_runs(directory: Path) -> list[SavedRun]:
    """The runs in `directory`, oldest first, or the one run whose own folder it is."""
    if not directory.is_dir():
        raise InputError(
            f"There is no directory {directory}. Give the one from `run --out` or `Cluster(out=)`."
        )
    with reading(directory):
        folders = [directory, *(path for _, path in _numbered_folders(directory))]
        runs = [_read_run(folder) for folder in folders if (folder / "run.json").is_file()]
    if not runs:
        raise InputError(f"{directory} holds no saved run. Make one with `rayshard run --out`.")
    return runs


def _read_run(folder: Path) -> SavedRun:
    place = str(folder / "run.json")
    try:
        head = json.loads(read_text(folder / "run.json"))
        check_format(head["format"], FORMAT, place)
        scenario = scenario_from_dict(head["scenario"], place)
        plans = tuple(_plan_from_dict(plan, scenario) for plan in head["plans"])
        if not plans:
            raise KeyError("plans")
        about = str(head["started"]), dict(head["settings"]), dict(head["versions"])
        rounds, revisions, weights = [], [], {}
        with (folder / "rounds.jsonl").open("rb") as file:
            for number, line in enumerate(file, start=1):
                place = f"{file.name}, line {number},"
                try:
                    fields = json.loads(line)
                except ValueError:
                    # A run that was killed while writing leaves a last line without its end.
                    if line.strip() and line.endswith(b"\n"):
                        raise
                    continue
                if "plan" in fields:
                    plan = _plan_from_dict(fields["plan"], scenario)
                    revisions.append(Revision(int(fields["round"]), plan))
                else:
                    rounds.append(_round_from_dict(fields, plans))
                    if "weight" in fields:
                        weights[rounds[-1].round] = _WEIGHT.validate_python(fields["weight"])
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{error.filename} is missing. Copy the whole run.") from error
    except (ValueError, KeyError, TypeError) as error:
        reason = f"no {error}" if isinstance(error, KeyError) else str(error).splitlines()[0]
        raise InputError(f"{place} is damaged ({reason}). Restore or remove it.") from error
    counters = read_counters(folder / FILE_NAME)
    return SavedRun(folder, *about, plans, tuple(rounds), tuple(revisions), weights, counters)


def _plan_from_dict(stored: dict[str, Any], scenario: Scenario) -> Plan:
    if "scenario" in stored:
        scenario = scenario_from_dict(stored["scenario"])
    masters = _MASTER_PLANS.validate_python(stored["masters"])
    for planned, master in zip(masters, scenario.masters, strict=True):
        known = {master.name, *scenario.workers_by_name}
        if not planned.nodes or any(node.node not in known for node in planned.nodes):
            raise ValueError(f"the plan of {master.name} does not match the scenario")
    return Plan(scenario, stored["policy"], masters, stored["mode"], tuple(stored["notes"]))


def _round_from_dict(fields: dict[str, Any], plans: Sequence[Plan]) -> RoundRecord:
    record = _ROUND.validate_python(fields)
    if all(plan.policy != record.policy for plan in plans):
        raise ValueError(f"no plan for policy {record.policy!r}")
    if not record.masters and not record.failure:
        raise ValueError("a finished round without masters")
    return record
