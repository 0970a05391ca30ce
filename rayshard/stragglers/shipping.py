"""The time that a run's own shipping of rows takes, which is no node's fault.

All the rows that a master ships share its link. So any node may be the last to get its own, and
the master, which sends them, is slow at its own share meanwhile.
"""

import numpy as np

from rayshard.model.plan import MasterPlan, Plan
from rayshard.model.rounds import MasterRecord, NodeRecord
from rayshard.stragglers.window import Window


class Shipping:
    """An estimate of the time on each master's link. It is 0 if injected delays include it."""

    def __init__(self, window: Window) -> None:
        self._plans = {plan.policy: plan for plan in window.plans}
        self._row_s = [
            0.0 if window.injected else self._quick_row_s(window, index)
            for index in range(len(window.plans[0].masters))
        ]

    def seconds(self, policy: str, index: int, master: MasterRecord) -> dict[str, float]:
        """By node, how long master `index` needs for the rows that it sent there in one round."""
        seconds: dict[str, float] = {}
        for node in self._shipped(policy, index, master) if self._row_s[index] else ():
            seconds[node.node] = seconds.get(node.node, 0.0) + node.rows * self._row_s[index]
        return seconds

    def unfinished_s(self, policy: str, index: int, master: MasterRecord) -> float:
        """At most how long the rows of cancelled tasks may hold up the next rounds."""
        shipped = self._shipped(policy, index, master)
        rows = sum(node.rows - sum(chunk.rows for chunk in node.chunks) for node in shipped)
        return rows * self._row_s[index]

    def _shipped(self, policy: str, index: int, master: MasterRecord) -> list[NodeRecord]:
        plan = self._plans[policy]
        return [
            node
            for node in master.nodes
            if node.node != master.name
            and node.dispatched_s is not None
            and _travels(node, plan, plan.masters[index])
        ]

    def _quick_row_s(self, window: Window, index: int) -> float:
        """The time for a row over all of a master's links together, when things go well."""
        if all(p.mode != "ship" and not p.masters[index].rule.ships_later for p in window.plans):
            return 0.0
        paces, any_shipped = [], False
        for record in (record for record in window.rounds if not record.failure):
            shipped = self._shipped(record.policy, index, record.masters[index])
            any_shipped |= bool(shipped)
            arrivals = sorted(
                (c.arrived_s - c.compute_s, c.rows) for n in shipped for c in n.chunks
            )
            if arrivals:
                times, rows = np.transpose(arrivals)
                begun_s = min(node.dispatched_s or 0 for node in shipped)
                # The first rows may pass in a burst, and the last wait for a slow node.
                telling = rows.cumsum() >= rows.sum() / 2
                paces.append(((times - begun_s) / rows.cumsum())[telling].min())
        if paces or not any_shipped:
            return max(float(np.quantile(paces or [0], 0.25)), 0.0)
        scenario = window.plans[0].scenario
        return min(scenario.law(index, worker.name).mean_link for worker in scenario.workers)


def _travels(node: NodeRecord, plan: Plan, own: MasterPlan) -> bool:
    later = node.copy_of or not own.rule.has_loads
    return own.rule.ships_later if later else plan.mode == "ship"
