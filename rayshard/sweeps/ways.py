"""The two ways to compare policies at one point: by simulation, or by live rounds."""

import inspect
import math
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import asdict, fields, replace
from pathlib import Path
from statistics import fmean
from typing import Any, Protocol

import numpy as np
from scipy.special import stdtrit

from rayshard.errors import InputError, RunError, warn_caller
from rayshard.experiments.run import run
from rayshard.experiments.simulate import simulate
from rayshard.model.delays import rows_computed
from rayshard.model.injected import resolve_delays
from rayshard.model.plan import Plan
from rayshard.model.rounds import RoundRecord, counted_delays
from rayshard.model.scenario import Scenario
from rayshard.model.stats import Stats
from rayshard.planning.options import PlanOptions, PolicyLike
from rayshard.planning.own import plan_named
from rayshard.planning.policies import check_options
from rayshard.planning.policies import plan as make_plan
from rayshard.report.findings.comparison import block_count, fair_rounds, mean_ratios, unfairness
from rayshard.report.outcomes import Outcome
from rayshard.runtime.settings import ClusterSettings
from rayshard.stragglers.window import decode_start_s, returned_rows
from rayshard.sweeps.result import Row


class Way(Protocol):
    """A way to compare policies at a point of a sweep: by simulation, or live."""

    def start(self, stack: ExitStack) -> None:
        """Get ready for a point. What all points share stays open on `stack`."""

    def plan(self, scenario: Scenario, name: str, policy: PolicyLike) -> Plan: ...

    def compare(
        self,
        scenario: Scenario,
        policies: dict[str, PolicyLike],
        plans: dict[str, Plan],
        baseline: str,
        runs: Path | None,
    ) -> dict[str, Row]:
        """Each policy's row. The baseline may have failed, and then there are no ratios."""


class Simulated:
    """A comparison by `trials` simulated rounds of each plan."""

    def __init__(self, trials: int, options: dict[str, Any]) -> None:
        self._trials, self._time_scale = trials, options.get("time_scale", 1)
        self._options = _plan_options(options, [*_keywords(make_plan), "time_scale"])

    def start(self, stack: ExitStack) -> None:
        pass

    def plan(self, scenario: Scenario, name: str, policy: PolicyLike) -> Plan:
        if isinstance(policy, Plan):
            policy = policy.scaled(self._time_scale)
        return plan_named(scenario.scaled(self._time_scale), name, policy, self._options)

    def compare(
        self,
        scenario: Scenario,
        policies: dict[str, PolicyLike],
        plans: dict[str, Plan],
        baseline: str,
        runs: Path | None,
    ) -> dict[str, Row]:
        ordered = sorted(plans.values(), key=lambda plan: plan.policy != baseline)
        results = simulate(ordered, self._trials, seed=self._options.seed)
        rows = {}
        for plan, result in zip(ordered, results, strict=True):
            rows[plan.policy] = row = _of_plan(plan) | asdict(result.stats)
            row |= {"mean_low_s": result.low.mean_s, "mean_high_s": result.high.mean_s}
            row |= {"wasted_rows": result.wasted_rows, "source": "simulated"}
            row |= {"rounds": self._trials, "failed_rounds": 0}
            if baseline in plans:
                row |= _ratio(result.ratio.value, result.ratio.low, result.ratio.high)
        return rows


class Live:
    """A comparison by `rounds` measured rounds of each policy, in turns. All points share a Ray."""

    def __init__(self, rounds: int, options: dict[str, Any]) -> None:
        self._rounds, self._keywords, self._started = rounds, options, False
        planning = _plan_options(options, [key for key in _keywords(run) if key != "on_round"])
        self._settings = ClusterSettings(**_fields_of(ClusterSettings, options))
        self._options = replace(planning, channel_message_s=self._settings.message_s)

    def start(self, stack: ExitStack) -> None:
        from rayshard.runtime.driver.lifetime import using_ray

        if not self._started:
            stack.enter_context(using_ray(self._settings.address))
            self._started = True

    def plan(self, scenario: Scenario, name: str, policy: PolicyLike) -> Plan:
        """As `run` will, so that a policy that fails does not take the others with it."""
        scaled = scenario.scaled(self._keywords.get("time_scale", 1))
        injected = resolve_delays(scaled, self._keywords.get("delays"))[0]
        return plan_named(injected, name, policy, self._options)

    def compare(
        self,
        scenario: Scenario,
        policies: dict[str, PolicyLike],
        plans: dict[str, Plan],
        baseline: str,
        runs: Path | None,
    ) -> dict[str, Row]:
        records: list[RoundRecord] = []
        given = list(policies.values())
        results = run(
            scenario, given, self._rounds, out=runs, on_round=records.append, **self._keywords
        ).results
        outcomes = [
            Outcome(result.plan, [r for r in records if r.policy == result.policy], ())
            for result in results
        ]
        for caution in unfairness(outcomes):
            warn_caller(caution)
        fair = fair_rounds(outcomes)
        if not fair:
            raise RunError("In every round, a master computed a lost node's rows itself.")
        rows = {
            name: _measured(outcome.plan, [r for r in outcome.rounds if r.round in fair])
            for name, outcome in zip(policies, outcomes, strict=True)
        }
        if baseline in policies:
            leads = mean_ratios(outcomes, list(policies).index(baseline))
            base = rows[baseline]
            for place, row in enumerate(rows.values()):
                low, high = (leads[place].low, leads[place].high) if leads else (0.0, math.inf)
                # A mean with no upper bound leaves its ratio without one on that side.
                low = 0.0 if math.isinf(base["mean_high_s"]) else low
                high = math.inf if math.isinf(row["mean_high_s"]) else high
                bounds = (1.0, 1.0) if row is base else (low, high)
                row |= _ratio(row["mean_s"] / base["mean_s"], *bounds)
        return rows


def _measured(plan: Plan, records: Sequence[RoundRecord]) -> Row:
    delays = np.array(counted_delays(records))
    finished = [record for record in records if not record.failure]
    modelled = [record.modelled_s for record in finished if record.modelled_s is not None]
    margin = math.inf
    if len(delays) > 2 and not (modelled and plan.tail_index <= 2):
        # A stall spans several rounds, so blocks of them count as the independent trials.
        means = [block.mean() for block in np.array_split(delays, block_count(len(delays)))]
        margin = float(stdtrit(len(means) - 1, 0.975) * np.std(means, ddof=1) / len(means) ** 0.5)
    stats, failed = Stats.of(delays), len(records) - len(finished)
    return {
        **_of_plan(plan),
        **asdict(stats),
        "mean_low_s": max(stats.mean_s - margin, 0.0),
        "mean_high_s": math.inf if failed else stats.mean_s + margin,
        "modelled_s": fmean(modelled) if modelled else None,
        "wasted_rows": fmean(_wasted_rows(plan, r) for r in finished) if finished else None,
        "source": "measured",
        "rounds": len(records),
        "failed_rounds": failed,
    }


def _wasted_rows(plan: Plan, record: RoundRecord) -> float:
    """The rows that came back unneeded, and those that a cancelled node's draws let it compute."""
    wasted = 0.0
    for index, (master, planned) in enumerate(zip(record.masters, plan.masters, strict=True)):
        nodes = {node.node: node for node in planned.nodes}
        wasted += master.recomputed_rows - planned.rows
        for node in master.nodes:
            computed, own = float(returned_rows(node)), nodes.get(node.node)
            drawn = own and node.compute_draw_s and node.dispatched_s is not None
            if drawn and own and node.status == "cancelled":
                link = (node.link_draw_s or 0) / own.bandwidth_share
                compute = (node.compute_draw_s or 0) / own.compute_share
                began_s = (node.dispatched_s or 0) + plan.scenario.law(index, node.node).latency
                shape = node.rows // node.planned_chunks, node.planned_chunks
                mode = "ship" if node.copy_of else plan.mode
                by_draws = rows_computed(
                    link, compute, *shape, mode, decode_start_s(master) - began_s
                )
                computed = max(computed, float(by_draws))
            wasted += computed
    return wasted


def _of_plan(plan: Plan) -> Row:
    for note in plan.notes:
        warn_caller(f"{plan.policy}: {note}")
    loads = plan.loads
    own = sum(loads[master].get(master, 0) for master in loads)
    known = all(master.rule.has_loads for master in plan.masters)
    return {
        "redundancy": plan.redundancy,
        "master_share": own / sum(m.total_rows for m in plan.masters) if known else None,
        "message_s": plan.message_s,
    }


def _ratio(value: float, low: float, high: float) -> Row:
    return {"ratio": value, "ratio_low": low, "ratio_high": high}


def _keywords(function: Any) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]


def _fields_of(kind: Any, options: dict[str, Any]) -> dict[str, Any]:
    return {field.name: options[field.name] for field in fields(kind) if field.name in options}


def _plan_options(options: dict[str, Any], known: Collection[str]) -> PlanOptions:
    for key in options:
        if key not in known:
            hint = (
                " It needs live=True." if key in _keywords(run) and "address" not in known else ""
            )
            raise InputError(
                f"This sweep takes no option {key!r}.{hint} Its options are {', '.join(known)}."
            )
    planning = PlanOptions(**_fields_of(PlanOptions, options))
    check_options(planning)
    return planning
