"""Why a node straggled, by what its kernel counted while it was late, and what to do about it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from rayshard.model.measured.counters import TICK_S, Counters
from rayshard.stragglers.evidence import Evidence, Excess, Lateness
from rayshard.units import format_time

Cause = Literal["paused", "cpu", "quota", "steal", "memory", "network", "injected", "unknown"]

# A counter explains a loss from the first share of it, and clears the node below the second.
_EXPLAINS, _CLEARS = 0.5, 0.3
# What fills less of the sampled time than this is any machine's noise.
_NOTABLE_PART = 0.05
_LEAST_PAUSED_TICKS, _LEAST_HEALTHY_TICKS = 2, 4
# Where the kernel does not time its paging, so many faults in a lost second account for it.
_FAULTS_A_SECOND, _LEAST_FAULTS = 100, 20
_LEAST_UNREACHABLE_S, _LEAST_UNANSWERED_S = 0.5, 1.8

_LATENESS = "the time by which it was late"
# In the order tried. The first three make a process look paused or short of cores as well.
_COUNTERS: dict[str, tuple[Cause, str]] = {
    "throttled": ("quota", "its control group was throttled"),
    "stolen": ("steal", "the hypervisor withheld its cores"),
    "paging": ("memory", "processes in its container or on its machine waited for memory"),
    "paused": ("paused", "its process was neither running nor ready to run"),
    "waiting": ("cpu", "it was ready to run but had no core"),
}
_VERDICTS: dict[Cause, str] = {
    "paused": "was paused",
    "cpu": "waited for a core",
    "quota": "was held up by a CPU quota",
    "steal": "lost time to the hypervisor",
    "memory": "was short of memory",
    "network": "probably had a slow or broken link",
    "injected": "straggled on purpose",
    "unknown": "straggled for an unknown reason",
}
REMEDIES: dict[Cause, str] = {
    "paused": "Look for what stops it: a signal, a frozen container, or a VM that is being moved.",
    "cpu": "Move the competing load off that machine, or reserve cores with cpus_per_worker.",
    "quota": "Raise the container's CPU limit, or remove it.",
    "steal": (
        "If this is a burstable VM, it may be out of credits: choose a type with cores of its own. "
        "Otherwise its host is probably overloaded, so replace the VM."
    ),
    "memory": "Give that machine or its container more memory, or give it smaller shards.",
    "network": "Check that machine's link, and what else uses it.",
}


@dataclass(frozen=True)
class Diagnosis:
    """An explanation of why a node straggled. `evidence` is a clause, and `remedy` is sentences."""

    cause: Cause
    host: str | None
    evidence: str
    remedy: str | None

    def sentence(self, node: str) -> str:
        where = f", on {self.host}," if self.host else ""
        return (
            f"{node}{where} {_VERDICTS[self.cause]}: {self.evidence}. {self.remedy or ''}".strip()
        )


def diagnose(
    counters: Sequence[Counters],
    late: Mapping[str, Lateness],
    hosts: Mapping[str, str],
    injected: Collection[str] = (),
) -> dict[str, Diagnosis]:
    """Each late node's cause. The trouble of the `injected` ones was drawn from a scenario."""
    evidence, found = Evidence(counters, late), {}
    masters = sorted({own.node for own in counters if own.master})
    for node, own in late.items():
        cause, seen = _Case(evidence, node, own, masters).judge()
        if node in injected and cause != "paused":
            cause, seen = "injected", "its delays were injected from the scenario"
        host = evidence.host(node, own) or hosts.get(node)
        found[node] = Diagnosis(cause, host, seen, REMEDIES.get(cause))
    return found


def diagnose_silence(counters: Sequence[Counters], node: str, since: float) -> Diagnosis | None:
    """Why a node has not been heard `since` that Unix time, if that is long enough to tell."""
    evidence = Evidence(counters, {})
    found = _unheard(evidence, node, since)
    return found and Diagnosis(found[0], evidence.host(node), found[1], REMEDIES[found[0]])


def _unheard(evidence: Evidence, node: str, since: float) -> tuple[Cause, str] | None:
    if (seconds := evidence.since(node, "unreachable", since)) >= _LEAST_UNREACHABLE_S:
        return "network", (
            f"its machine acknowledged no packet for at least {format_time(seconds)}, so the link "
            "is cut or the machine is off"
        )
    if (seconds := evidence.since(node, "unanswered", since)) >= _LEAST_UNANSWERED_S:
        return "paused", (
            f"its process answered nothing for at least {format_time(seconds)}, while its machine "
            "acknowledged every packet"
        )
    return None


class _Case:
    """The search for one straggler's cause in the evidence on it."""

    def __init__(
        self, evidence: Evidence, node: str, late: Lateness, masters: Collection[str]
    ) -> None:
        self._evidence, self._node, self._late, self._masters = evidence, node, late, masters

    def judge(self) -> tuple[Cause, str]:
        if not self._late.spans:
            return "unknown", "the record does not say when its rounds began"
        lives = self._evidence.lives(self._node)
        # It is absent until it has been refilled, which says nothing of its link.
        if len(lives) > 1 and self._mostly_after(lives[0][1]):
            return self._held_up() or ("unknown", "its process ended, and another took its place")
        if not self._excess("late"):
            return self._from_outside(lives[-1][1] if lives else None)
        return self._held_up() or self._healthy()

    def _mostly_after(self, moment: float) -> bool:
        after_s = sum(max(end - max(start, moment), 0) for start, end in self._late.spans)
        return after_s > self._late.seconds / 2

    def _excess(self, name: str) -> Excess | None:
        return self._evidence.excess(self._node, name, self._late)

    def _from_outside(self, last_heard: float | None) -> tuple[Cause, str]:
        """Of a node that never reported again, only the driver's kernel can tell."""
        since = last_heard or self._late.spans[0][0]
        if self._mostly_after(since) and (found := _unheard(self._evidence, self._node, since)):
            return found
        return "unknown", "its kernel's counters are missing for the time when it was late"

    def _held_up(self) -> tuple[Cause, str] | None:
        for name, (cause, seen) in _COUNTERS.items():
            excess = self._excess(name)
            if excess and self._explains(name, excess):
                share = min(excess.share, 1)
                return cause, f"{seen}, which explains {share:.0%} of {_LATENESS}"
            faults = self._excess("faults") if name == "paging" and not excess else None
            if faults and faults.amount >= _LEAST_FAULTS and faults.share >= _FAULTS_A_SECOND:
                return "memory", (
                    f"it read {faults.amount:,.0f} pages back from disk in the "
                    f"{format_time(faults.lost_s)} by which it was late"
                )
        return None

    def _explains(self, name: str, excess: Excess) -> bool:
        if name == "paused" and excess.amount < (_LEAST_PAUSED_TICKS - 0.5) * TICK_S:
            return False
        return excess.share >= _EXPLAINS and excess.amount >= _NOTABLE_PART * excess.sampled_s

    def _healthy(self) -> tuple[Cause, str]:
        """The link is blamed only once the node and its masters have been cleared."""
        others = [master for master in self._masters if master != self._node]
        for master in others:
            late = self._evidence.excess(master, "late", self._late)
            if late and late.share >= _CLEARS:
                return "unknown", f"its master, {master}, was itself held up at those times"
        found = {name: self._excess(name) for name in (*_COUNTERS, "late", "running")}
        running, ticks = found["running"], found["late"]
        if running and running.share >= _EXPLAINS:
            return (
                "unknown",
                "it had a core and was busy, so it may have other work or a slower CPU",
            )
        if not (found["waiting"] and ticks):
            return "unknown", "its kernel does not record the time spent waiting for a core"
        if ticks.lost_s < _LEAST_HEALTHY_TICKS * TICK_S:
            return (
                "unknown",
                f"its counters cover only {format_time(ticks.lost_s)} of lateness, which is too "
                "little to show a cause",
            )
        most = max(excess.share for excess in found.values() if excess)
        host = self._evidence.host(self._node, self._late)
        remote = any(self._evidence.host(master) not in (host, None) for master in others)
        if most >= _CLEARS or not remote or self._node in self._masters:
            return "unknown", f"none of its kernel's counters explains enough of {_LATENESS}"
        return "network", (
            f"none of its kernel's counters explains more than {most:.0%} of {_LATENESS}, which "
            "points to the network"
        )
