"""What to use, and its price in memory."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from rayshard.formats.runs.records import SavedRun
from rayshard.model.plan import Plan
from rayshard.report.findings.comparison import Comparison
from rayshard.report.outcomes import Outcome, dense_bytes, matrix_bytes, stored_factor
from rayshard.stragglers.judgement import Judgement, Straggler
from rayshard.stragglers.speeds import SLOW_FACTOR
from rayshard.stragglers.stalls import Stall
from rayshard.units import counted, format_bytes

# A policy within this factor of the winner is as good, if it needs less memory.
_NEARLY_AS_FAST = 1.05
# `tolerate` should hide all but this share of the time in which anything is stalled.
_UNHIDDEN_SHARE = 0.05
_SPARSE_FILL = 0.9


@dataclass(frozen=True)
class Advice:
    """A recommendation of what to use, as a `text` and as figures.

    `coding` says whether redundancy is advised, and is None where the run cannot tell.
    `memory_factor` is the size of the shards over that of the matrices. A run too short to advise
    on would have needed `rounds_needed` of each policy.
    """

    text: str
    coding: bool | None = None
    policy: str | None = None
    tolerate: int | None = None
    memory_factor: float | None = None
    memory_bytes: int | None = None
    rounds_needed: int | None = None


class Adviser:
    """The rules that turn one run's stragglers and winner into `Advice`."""

    def __init__(self, run: SavedRun, outcomes: Sequence[Outcome]) -> None:
        self._run = run
        self._outcomes = {outcome.policy: outcome for outcome in outcomes}
        self._matrix_bytes = matrix_bytes(run)
        # As in the operator, workers fail with their machine, unless that machine is all there is.
        hosts = run.hosts
        workers = [worker.name for worker in run.plans[0].scenario.workers]
        self._on_machines = len(set(hosts.values())) > 1
        self._domains = {w: hosts.get(w, w) if self._on_machines else w for w in workers}

    def advise(self, calm: bool, comparison: Comparison | None, judged: Judgement) -> Advice:
        if calm:
            return self._no_coding(comparison)
        held = judged.held_masters
        stragglers = [straggler for straggler in judged.stragglers if straggler.node not in held]
        if held and not stragglers:
            return Advice(
                "No worker was found to straggle. The master itself was held up, and coding cannot "
                "hide that. Give the master a quieter machine, or find what stops it.",
                coding=False,
            )
        tolerate = self._stalled_at_once({n: s for n, s in judged.stalls.items() if n not in held})
        possible = tolerate < len(set(self._domains.values()))
        if comparison:
            return self._best_policy(comparison, tolerate if tolerate and possible else None)
        if not possible:
            every = "machine" if self._on_machines else "worker"
            text = (
                f"At times, stalls struck every {every} at once, and coding cannot hide that. "
                "Look for a cause that they share."
            )
            return Advice(text, coding=False)
        if tolerate:
            return self._tolerance(tolerate)
        if stragglers and all(straggler.kind == "steady" for straggler in stragglers):
            return self._balance(stragglers)
        return Advice(
            "The delays show no clear pattern. To find out whether coding pays, compare two "
            "policies: rayshard run SCENARIO -p uncoded-balanced -p stream."
        )

    def _balance(self, slow: Sequence[Straggler]) -> Advice:
        outcome = next(iter(self._outcomes.values()))
        plan = outcome.plan_at(outcome.rounds[-1].round)
        loads = [{node.node: m.node_rows(node) for node in m.nodes} for m in plan.masters]
        if all(
            own.get(straggler.node, 0) * (straggler.slowdown or 1)
            < SLOW_FACTOR * median(own.values())
            for straggler in slow
            for own in loads
        ):
            text = (
                f"Keep {plan.policy}, which already gives the slow nodes fewer rows. Its shards "
                f"take {self._price(stored_factor(plan))}."
            )
            size = round(stored_factor(plan) * self._matrix_bytes)
            return Advice(text, is_redundant(plan), plan.policy, None, stored_factor(plan), size)
        how = "adapt=True" if self._run.from_operator else "--adapt or a new profile"
        if self._run.from_operator and self._run.settings.get("tolerate") is None:
            how = "a new profile and a policy such as stream"
        text = f"Give the slow nodes fewer rows, with {how}. That needs no extra redundancy."
        return Advice(text, coding=False)

    def _no_coding(self, comparison: Comparison | None) -> Advice:
        size = round(self._matrix_bytes)
        if self._run.from_operator:
            text = (
                f"Use no coding: tolerate=0 stores only the matrix itself ({format_bytes(size)}). "
                "Set tolerate higher only as insurance against a worker's failure."
            )
            return Advice(text, False, None, 0, 1.0, size)
        plain = [o for o in self._outcomes.values() if not is_redundant(o.plan)]
        plain = [o for o in plain if not o.plan.masters[0].rule.ships_later]
        plain = [o for o in plain if len(o.finished) == len(o.rounds)]
        policy = min(plain, key=lambda o: o.stats.mean_s).policy if plain else "uncoded-balanced"
        why = ", which planned no redundancy here" * (not policy.startswith("uncoded"))
        text = (
            f"Use no coding: choose the policy {policy}{why}, or tolerate=0 in an operator. The "
            f"shards then take only {format_bytes(size)} of memory."
        )
        if comparison and any(lead.policy == policy and lead.clear for lead in comparison.others):
            text += f" {comparison.winner} was faster here, but no straggler explains its lead."
        return Advice(text, False, policy, 0, 1.0, size)

    def _best_policy(self, comparison: Comparison, tolerate: int | None) -> Advice:
        good = [comparison.winner]
        sound = (lead for lead in comparison.others if not lead.failed)
        good += [lead.policy for lead in sound if lead.ratio <= _NEARLY_AS_FAST]
        plan = min((self._outcomes[name].plan for name in good), key=stored_factor)
        size = round(stored_factor(plan) * self._matrix_bytes)
        why = ", which is nearly as fast as the winner and needs less memory"
        why *= plan.policy != comparison.winner
        text = f"Use {plan.policy}{why}. Its shards take {self._price(stored_factor(plan))}."
        if tolerate:
            price = self._price(self._factor(tolerate))
            text += (
                f" In an operator, tolerate={tolerate} would hide most of the time spent in these "
                f"stalls, and its shards would take {price}."
            )
        coding = is_redundant(plan) or bool(tolerate)
        return Advice(text, coding, plan.policy, tolerate, stored_factor(plan), size)

    def _tolerance(self, tolerate: int) -> Advice:
        factor = self._factor(tolerate)
        verb = "Keep" if self._run.settings.get("tolerate") == tolerate else "Use"
        where = "" if self._run.from_operator else " in an operator"
        most = counted(tolerate, "machine" if self._on_machines else "worker")
        text = (
            f"{verb} tolerate={tolerate}{where}, because stalls seldom struck more than {most} at "
            f"once. The shards then take about {self._price(factor)}."
        )
        return Advice(text, True, None, tolerate, factor, round(factor * self._matrix_bytes))

    def _factor(self, tolerate: int) -> float:
        domains = len(set(self._domains.values()))
        parity = domains / (domains - tolerate)
        # A sparse matrix gets copies where they are smaller than parity, which would be dense.
        if (fill := self._matrix_bytes / dense_bytes(self._run)) < _SPARSE_FILL:
            return min(tolerate + 1, parity / fill)
        return parity

    def _price(self, factor: float) -> str:
        size = format_bytes(factor * self._matrix_bytes)
        return f"{size} of memory ({factor:.2f} times the matrix's size)"

    def _stalled_at_once(self, stalls: dict[str, list[Stall]]) -> int:
        """The most failure domains that were stalled together for any time worth hiding."""
        edges = sorted(
            (time_s, step, self._domains.get(node, node))
            for node, own in stalls.items()
            for stall in own
            for time_s, step in ((stall.start_s, 1), (stall.end_s, -1))
        )
        seconds = np.zeros(len(stalls) + 1)
        stalled: Counter[str] = Counter()
        before_s = 0.0
        for time_s, step, domain in edges:
            seconds[len(+stalled)] += time_s - before_s
            stalled[domain] += step
            before_s = time_s
        at_least = np.cumsum(seconds[::-1])[::-1][1:]
        return int((at_least > _UNHIDDEN_SHARE * at_least[:1]).sum())


def is_redundant(plan: Plan) -> bool:
    return any(
        sum(len(n.blocks + n.spare_blocks) for n in m.nodes) > m.plain_blocks for m in plan.masters
    )
