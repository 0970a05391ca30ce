"""A run's tasks as the stall detection takes them, with how long each may take."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence

from rayshard.model.measured.detection import OPEN_TASKS, Sighting, Stall, find_stalls, merged
from rayshard.report.findings.clock import Clock
from rayshard.report.findings.speeds import SlowSpell
from rayshard.report.outcomes import Outcome, decode_start_s
from rayshard.report.shipping import Shipping

# Shorter pauses are the everyday work of an operating system's scheduler.
SHORTEST_STALL_S = 0.015
SHORTEST_STALL_ROUNDS = 2


def run_stalls(
    clock: Clock, outcomes: Sequence[Outcome], spells: dict[str, SlowSpell], shipping: Shipping
) -> dict[str, list[Stall]]:
    """Each node's stalls, in order. None is what a slow spell, a draw or shipping explains."""
    seen = defaultdict(list)
    for node, master, sighting in _sightings(clock, outcomes, spells, shipping):
        seen[node, master].append(sighting)
    found: dict[str, list[Stall]] = defaultdict(list)
    for (node, _), own in seen.items():
        found[node] += find_stalls(own, clock.start_of_turn, clock.longest_gap_s)
    # Several masters may have seen one stall.
    return {node: merged(stalls) for node, stalls in found.items() if stalls}


def _sightings(
    clock: Clock, outcomes: Sequence[Outcome], spells: dict[str, SlowSpell], shipping: Shipping
) -> Iterator[tuple[str, str, Sighting]]:
    by_policy = {outcome.policy: outcome for outcome in outcomes}
    unfinished_s: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=OPEN_TASKS))
    for index, (record, turn) in enumerate(zip(clock.rounds, clock.turns, strict=True)):
        outcome = by_policy[record.policy]
        usual_s = clock.usual_round_s[record.policy] * outcome.heavy.get(record.round, 1)
        plan, in_one_trip = outcome.plan_at(record.round), outcome.in_one_trip(record)
        for place, (master, planned) in enumerate(zip(record.masters, plan.masters, strict=True)):
            earlier_s = sum(unfinished_s[master.name])
            unfinished_s[master.name].append(shipping.unfinished_s(record.policy, place, master))
            shipping_s = sum(shipping.seconds(record.policy, place, master).values())
            shares = {n.node: min(n.compute_share, n.bandwidth_share) for n in planned.nodes}
            for node in (node for node in master.nodes if not node.copy_of):
                allowed_s = max(SHORTEST_STALL_S, SHORTEST_STALL_ROUNDS * usual_s)
                if (spell := spells.get(node.node)) and spell.covers(record.round):
                    allowed_s *= spell.slowdown
                drawn_s = (node.compute_draw_s or 0) + (node.link_draw_s or 0)
                allowed_s += drawn_s * node.rows / (shares.get(node.node) or 1)
                # A resident node was late before any copy of its rows set out.
                first = plan.mode == "resident" and node.node != master.name
                allowed_s += earlier_s + (0 if first else shipping_s)
                rested = node.status == "finished" and node.dispatched_s is None
                sighting = Sighting(
                    round=record.round,
                    turn=turn,
                    start_s=clock.start(index, master),
                    sent_s=0.0 if rested else node.dispatched_s,
                    arrivals_s=(0.0,) if rested else tuple(c.arrived_s for c in node.chunks),
                    lasted_s=decode_start_s(master),
                    finished=rested or len(node.chunks) >= node.planned_chunks,
                    silent=node.status == "silent",
                    usual_s=usual_s,
                    work_s=usual_s / 2 / node.planned_chunks,
                    # Between two trips, a node that has answered owes nothing.
                    allowed_s=math.inf if node.chunks and not in_one_trip else allowed_s,
                    shortest_s=allowed_s,
                )
                yield node.node, master.name, sighting
