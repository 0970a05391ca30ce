"""Whether a run can support any advice, and what to run in its place if not."""

import math
from collections.abc import Sequence

from rayshard.formats.runs.records import SavedRun
from rayshard.report.findings.advice import Advice
from rayshard.report.findings.comparison import LEAST_ROUNDS, Comparison
from rayshard.report.outcomes import ROUNDS_NEEDED, Outcome
from rayshard.stragglers.clock import Clock
from rayshard.stragglers.judgement import ENOUGH_STALLS, ENOUGH_WATCH_S, Straggler
from rayshard.units import format_time

# Workers that computed less of the rows than this were idle.
_IDLE_SHARE = 0.25
# Trouble that was seen for less time than this may have been passing.
_LASTING_S = 2.0
# The next run may be quicker than this one.
_MARGIN = 1.25


def run_longer(
    run: SavedRun, outcomes: Sequence[Outcome], clock: Clock, stragglers: Sequence[Straggler]
) -> Advice | None:
    """How long to run, if this was too short.

    Real stalls come with time and not with rounds. So it takes some seconds to rule them out,
    and fewer where the trouble has shown itself beyond doubt.
    """
    rounds = min(len(outcome.finished) for outcome in outcomes)
    shown = sum(straggler.stalls for straggler in stragglers) >= ENOUGH_STALLS or any(
        straggler.slowdown or straggler.kind == "lost" for straggler in stragglers
    )
    brief = not run.injected and clock.watched_s < (_LASTING_S if shown else ENOUGH_WATCH_S)
    if not brief and rounds >= LEAST_ROUNDS:
        return None
    needed, why = LEAST_ROUNDS, "This run finished too few rounds to advise on."
    if brief:
        played = min(float(outcome.weights.sum()) for outcome in outcomes)
        needed = max(needed, _round_up(_MARGIN * played * ENOUGH_WATCH_S / clock.watched_s))
        why = (
            f"The record covers {format_time(clock.watched_s)}, which is too short to advise on. "
            f"It takes {ENOUGH_WATCH_S:g} s to see a cluster's stalls, and longer for rare ones."
        )
    how = f"Record {needed:,} products" if run.from_operator else f"Run with --rounds {needed}"
    tail = f" A p99 needs {ROUNDS_NEEDED['p99']} rounds." * (needed < ROUNDS_NEEDED["p99"])
    return Advice(f"{why} {how} or more.{tail}", rounds_needed=needed)


def _round_up(count: float) -> int:
    step = 10 ** max(math.floor(math.log10(max(count, 1))) - 1, 0)
    return math.ceil(count / step) * step


def idle_winner(outcomes: Sequence[Outcome], comparison: Comparison | None) -> Outcome | None:
    """The quickest policy, if its plan gave the workers next to nothing."""
    best = min(outcomes, key=lambda outcome: outcome.stats.mean_s)
    if comparison:
        best = next(outcome for outcome in outcomes if outcome.policy == comparison.winner)
    shares = any(node.node == master.name for master in best.plan.masters for node in master.nodes)
    return best if shares and best.worker_share < _IDLE_SHARE else None


def put_workers_to_work(idle: Outcome) -> Advice:
    profile = "rayshard profile --mode resident --workers-only"
    if idle.plan.mode == "ship":
        return Advice(
            f"To study the workers, keep the shards on them: use {profile}, and then rayshard run "
            "--mode resident. If rows are used only once, it may be quicker not to ship them."
        )
    return Advice(
        f"To study the workers, use a larger matrix and give them all its rows: {profile} "
        "--rows-per-worker 4000 --cols 1000. This run's matrix may be quicker on one machine."
    )
