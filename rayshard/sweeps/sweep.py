"""`rayshard.sweep`: go through the grid, and save each point as it ends."""

import inspect
import math
import traceback
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from itertools import islice, product
from pathlib import Path
from typing import Any

from rich.console import Console

from rayshard.errors import InputError, RayshardError, check_whole, listed, warn_caller
from rayshard.experiments.run import ScenarioLike
from rayshard.formats.scenarios.files import load_scenario
from rayshard.model.plan import Plan
from rayshard.model.scenario import Scenario
from rayshard.planning.options import PolicyLike
from rayshard.planning.own import Policies, named_policies
from rayshard.planning.progress import counted
from rayshard.report.terminal.progress import show_progress
from rayshard.sweeps.fingerprints import digest_of_code, digest_of_plan, digest_of_scenario, label
from rayshard.sweeps.folder import SavedPoint, SweepFolder
from rayshard.sweeps.result import COLUMNS, Row, Sweep
from rayshard.sweeps.ways import Live, Simulated, Way

MAX_POINTS = 100_000


def sweep(
    make: Callable[..., ScenarioLike],
    grid: Mapping[str, Iterable[Any]],
    policies: Policies,
    *,
    live: bool = False,
    out: str | Path | None = None,
    trials: int = 100_000,
    rounds: int = 20,
    seed: int = 0,
    message_s: float | None = None,
    baseline: PolicyLike | None = None,
    progress: bool = True,
    **options: Any,
) -> Sweep:
    """Compare policies at each point of a grid. At each point they all meet the same draws.

    A point or a policy that fails is recorded with its error, and the sweep goes on.

    Args:
        make: Called as `make(**point)`. It returns a scenario, or what `load_scenario` takes.
        grid: The values of each of its arguments. Every combination is a point.
        policies: Names, plans, or functions from a scenario to a `Plan`.
        live: Measure `rounds` rounds on Ray, in place of simulating `trials`.
        out: A folder in which each point is saved as it ends. The same sweep resumes there, and
            tries its failed points again.
        message_s: The seconds that a message costs, as in `plan` or `run`.
        baseline: The policy whose mean divides the others in `ratio`. By default the first.
        progress: Whether to show progress on standard error.
        options: The other keywords of `plan`, and `time_scale`. If `live`, those of `run`.

    Raises:
        InputError: An argument cannot be used, or `out` holds another sweep.

    Example:
        >>> def make(workers):
        ...     return {
        ...         "unit": "ms",
        ...         "masters": [{"name": "m", "rows": 1200, "cols": 8}],
        ...         "workers": [{"name": "w", "count": workers, "shift": 0.1, "rate": 10}],
        ...     }
        >>> found = rayshard.sweep(make, {"workers": [5, 10]}, ["ideal", "mds:4"], trials=2000)
        >>> [(row["workers"], row["policy"]) for row in found.rows]
        [(5, 'ideal'), (5, 'mds:4'), (10, 'ideal'), (10, 'mds:4')]
    """
    values = _checked_grid(make, grid)
    named = named_policies(policies, live=live)
    check_whole("rounds" if live else "trials", count := rounds if live else trials, 1)
    options |= {"seed": seed, "message_s": message_s}
    way: Way = Live(count, options) if live else Simulated(count, options)
    labels = {key: list(map(label, own)) for key, own in values.items()}
    study = _Study(make, named, _baseline_name(baseline, named), way)
    about = {
        "grid": labels,
        "policies": list(named),
        "baseline": study.baseline,
        "live": live,
        "rounds" if live else "trials": count,
        **{key: label(value) for key, value in options.items()},
    }
    folder = None if out is None else SweepFolder(Path(out), about)
    points = [dict(zip(values, each, strict=True)) for each in product(*values.values())]
    done = {number: folder and folder.read(number) for number in range(len(points))}
    for number, saved in done.items():
        if folder and saved and not study.made(points[number], saved):
            raise folder.other_sweep(f"scenario or plans at {_describe(points[number])}")

    rows: list[Row] = []
    with ExitStack() as stack:
        console = Console(stderr=True, markup=False, highlight=False, quiet=not progress)
        advance = stack.enter_context(show_progress(console, "Points", len(points)))
        for number, point in enumerate(counted(points, "Sweeping, point")):
            saved = done[number]
            if not saved or saved.failed:
                way.start(stack)
                saved = study.evaluate(point, folder.runs_of(number) if folder else None)
                if folder:
                    folder.write(number, _describe(point), saved)
            shown = {key: label(value) for key, value in point.items()}
            rows += [shown | row for row in saved.rows]
            advance()
    return Sweep(rows, labels, study.baseline, live)


class _Study:
    """The comparison of policies that a sweep makes at every point."""

    def __init__(
        self,
        make: Callable[..., ScenarioLike],
        policies: dict[str, PolicyLike],
        baseline: str,
        way: Way,
    ) -> None:
        self._make, self._policies, self.baseline, self._way = make, policies, baseline, way
        self._code = digest_of_code([make, *policies.values()])

    def evaluate(self, point: dict[str, Any], runs: Path | None) -> SavedPoint:
        found: dict[str, Row] = {}
        plans: dict[str, Plan] = {}
        digest = ""
        try:
            digest = digest_of_scenario(scenario := self._scenario(point))
            for name, policy in self._policies.items():
                try:
                    plans[name] = self._way.plan(scenario, name, policy)
                except Exception as error:
                    found[name] = _failure(f"{name} at {_describe(point)}", error)
            if plans:
                working = {name: self._policies[name] for name in plans}
                found |= self._way.compare(scenario, working, plans, self.baseline, runs)
        except Exception as error:
            found = dict.fromkeys(self._policies, _failure(_describe(point), error)) | found
        rows = [dict.fromkeys(COLUMNS) | {"policy": name} | found[name] for name in self._policies]
        digests = {name: digest_of_plan(plan) for name, plan in plans.items()}
        return SavedPoint(rows, self._code, digest, digests)

    def made(self, point: dict[str, Any], saved: SavedPoint) -> bool:
        """Whether a saved point is this study's. If the code has changed, what it makes decides."""
        if saved.code == self._code or saved.failed:
            return True
        scenario = self._scenario(point)
        return digest_of_scenario(scenario) == saved.scenario and all(
            digest_of_plan(self._way.plan(scenario, name, policy)) == saved.plans.get(name)
            for name, policy in self._policies.items()
            if not isinstance(policy, str)
        )

    def _scenario(self, point: dict[str, Any]) -> Scenario:
        made = self._make(**point)
        return made if isinstance(made, Scenario) else load_scenario(made)


def _failure(where: str, error: Exception) -> Row:
    """An error of the user's own code keeps its traceback."""
    text = str(error)
    if not isinstance(error, RayshardError):
        text = "".join(traceback.format_exception(error)).rstrip()
    warn_caller(f"The sweep goes on without {where}. {text}")
    return {"error": text}


def _describe(point: dict[str, Any]) -> str:
    return ", ".join(f"{key}={label(value)}" for key, value in point.items()) or "its one point"


def _baseline_name(baseline: PolicyLike | None, named: dict[str, PolicyLike]) -> str:
    for name, policy in named.items():
        if baseline is None or baseline is policy or baseline == name:
            return name
    raise InputError(f"baseline must be one of {listed(list(named))}, got {baseline!r}.")


def _checked_grid(make: Callable[..., object], grid: object) -> dict[str, list[Any]]:
    if not callable(make):
        raise InputError(
            f"make must be a function from a point to a scenario, got a {type(make).__name__}."
        )
    if not isinstance(grid, Mapping):
        raise InputError(f'grid must be a mapping, such as {{"workers": [5, 10]}}, got {grid!r}.')
    values = {}
    for key, own in grid.items():
        if key in COLUMNS:
            raise InputError(f"The grid's key {key!r} is also a column of the results. Rename it.")
        several = isinstance(own, Iterable) and not isinstance(own, str | Mapping)
        values[key] = list(islice(own, MAX_POINTS + 1)) if several else []
        if not values[key]:
            raise InputError(f"The grid needs a list of values for {key!r}, got {own!r}.")
    if math.prod(map(len, values.values())) > MAX_POINTS:
        raise InputError(f"The grid has over {MAX_POINTS:,} points. Use fewer values.")
    try:
        inspect.signature(make).bind(**values)
    except TypeError as error:
        raise InputError(
            f"make cannot be called with the grid's keys ({listed(list(map(str, values)))}): "
            f"{error}. Give it an argument for each key."
        ) from None
    return values
