"""The findings in plain sentences."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

from rayshard.formats.runs.records import SavedRun
from rayshard.report.findings.comparison import LEAST_ROUNDS, Comparison, Lead, unfairness
from rayshard.report.outcomes import ROUNDS_NEEDED, Outcome, products_made
from rayshard.stragglers.clock import Clock
from rayshard.stragglers.judgement import StallGroup, Straggler
from rayshard.stragglers.replay import Cost
from rayshard.stragglers.speeds import variance_of_mean
from rayshard.stragglers.window import tasks
from rayshard.units import counted, format_time

_MOST_NAMED = 4
_NEGLIGIBLE = 0.01
_MUCH_OVERHEAD, _MUCH_HEAVY_WORK = 1.5, 0.2
_FAR_FROM_PREDICTED = 1.25
_TIMES = {1: "once", 2: "twice"}
_SOURCES = {"model": "drawn at random", "trace": "replayed from samples"}


def origin(run: SavedRun, outcomes: Sequence[Outcome], clock: Clock) -> str:
    rounds = min(len(outcome.rounds) for outcome in outcomes)
    span = f"over a span of {clock.ends[-1]:,.2f} s"
    extent = f"It ran {counted(rounds, 'round')}{' of each policy' * (len(outcomes) > 1)} {span}."
    if run.from_operator:
        made = products_made(run)
        sample = f", and saved {rounds:,} of them" * (rounds < made)
        extent = f"It made {counted(made, 'product')} {span}{sample}. Each product is one round."
    if not run.injected:
        return f"This run had no injected delays. {extent}"
    source = _SOURCES.get(run.settings["delays"], "as the scenario says")
    return (
        f"This run had delays injected from its scenario ({source}), so it does not show how this "
        f"cluster straggles. {extent}"
    )


def tolerance_changes(run: SavedRun) -> list[str]:
    """What an operator with an automatic tolerance decided."""
    if run.settings.get("tolerate") != "auto":
        return []
    return run.settings.get("tolerance_changes") or ["The automatic tolerance never changed."]


def ranking(outcomes: Sequence[Outcome], comparison: Comparison | None) -> Iterator[str]:
    if comparison:
        winner, (second, *rest) = comparison.winner, comparison.others
        score = f"a {comparison.statistic} delay of {format_time(comparison.delay_s)} per round"
        verdict = f"{winner} won, with {score}"
        if not second.clear:
            verdict = f"No policy clearly won. {winner} led, perhaps by chance, with {score}"
        leads = " ".join(map(_lead, ("runner-up", "slowest"), [second, *rest[-1:]]))
        yield f"{verdict}. {leads}"
    elif len(outcomes) > 1:
        yield f"No winner can be named from fewer than {LEAST_ROUNDS} rounds of each policy."
    else:
        (only,) = outcomes
        tails = {"p95": only.stats.p95_s, "p99": only.stats.p99_s}
        known = [f"{name} {format_time(s)}" for name, s in tails.items() if only.supports(name)]
        mean = f"A round of {only.policy} took {format_time(only.stats.mean_s)} on average"
        yield mean + (f" ({', '.join(known)})." if known else ".")
    lacking = [
        f"a {name} (which needs {needed})"
        for name, needed in ROUNDS_NEEDED.items()
        if not all(outcome.supports(name) for outcome in outcomes)
    ]
    if lacking:
        yield f"The record has too few rounds for {' or '.join(lacking)}."


def _lead(place: str, lead: Lead) -> str:
    interval = f"95% interval {lead.low:.2f} to {lead.high:.2f}"
    least = "at least " * lead.failed
    return f"The {place}, {lead.policy}, took {least}{lead.ratio:.2f} times as long ({interval})."


def idleness(outcome: Outcome) -> str:
    why = "shipping a row costs more than multiplying it"
    if outcome.plan.mode == "resident":
        why = "a product is so small that asking a worker takes longer than computing its rows"
    return (
        f"{outcome.policy} left the workers idle or underused: they computed "
        f"{outcome.worker_share:.0%} of the rows used, and the master computed the rest. That can "
        f"happen when {why}. So this policy's delay says little about the workers."
    )


def headroom(costs: dict[str, Cost], calm: bool) -> str:
    """Of several policies, it names the fastest and the one that loses most."""
    fastest = min(costs, key=lambda policy: costs[policy].measured_s)
    hurt = max(costs, key=lambda policy: costs[policy].saving)
    if calm:
        saving = max(costs[hurt].saving, 0)
        return (
            "No straggler was found. If no node were ever slower than the median node, a mean "
            f"round would take up to {saving:.0%} less time."
        )
    parts = [
        f"{policy} would take about {format_time(cost.calm_s)} instead of "
        f"{format_time(cost.measured_s)} ({cost.saving:.0%} less time)"
        if cost.saving >= _NEGLIGIBLE
        else f"{policy} would take about as long as it did"
        for policy, cost in {name: costs[name] for name in (fastest, hurt)}.items()
    ]
    return f"With no stragglers, a mean round of {', and a mean round of '.join(parts)}."


def culprits(stragglers: Sequence[Straggler], clock: Clock) -> Iterator[str]:
    if not stragglers:
        yield "No single node stands out as the cause of the delays."
    for straggler in stragglers[:_MOST_NAMED]:
        cost = (
            f"It added about {format_time(straggler.cost_s)} to a mean round of {straggler.policy}"
        )
        if straggler.cost_s < _NEGLIGIBLE * min(clock.usual_round_s.values()):
            cost = "It added next to nothing to a mean round"
        yield f"{straggler.node} {habit(straggler, clock)}. {cost}."
        if straggler.cause != "injected":
            yield straggler.diagnosis.sentence(straggler.node)
    if rest := stragglers[_MOST_NAMED:]:
        yield f"{counted(len(rest), 'more node')} straggled. Those named above cost the most time."


def habit(straggler: Straggler, clock: Clock) -> str:
    """How a node straggles, as the rest of a sentence that starts with its name."""
    if straggler.kind == "lost":
        return f"fell silent in round {straggler.first_round} and did not come back"
    habits = []
    if straggler.stall_s:
        how = stall_phrase(straggler.stall_groups, clock.exact)
        habits.append(f"stalled {how} (in all, {straggler.stalled_share:.0%} of the recorded time)")
    if straggler.slowdown:
        when = "".join(
            f" {word} about round {index}"
            for word, index in (("from", straggler.first_round), ("until", straggler.last_round))
            if index is not None
        )
        habits.append(
            f"was steadily slow{when}, taking {straggler.slowdown:.1f} times as long per row as "
            "the median node"
        )
    return ", and ".join(habits) or "was often late, with no pattern of stalls or steady slowness"


def stall_phrase(groups: Sequence[StallGroup], exact: bool = True) -> str:
    """How often and how long, so that the counts times the lengths make the time stalled."""
    parts = [
        f"{_TIMES.get(group.count, f'{group.count:,} times')} for "
        f"{'about' if exact else 'at least'} {format_time(group.length_s)}"
        f"{' each' * (group.count > 1)}"
        for group in groups
    ]
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def mispredictions(outcomes: Sequence[Outcome], injected: bool) -> Iterator[str]:
    """One sentence, if some policy's mean is far from what its scenario predicts."""
    errors = []
    for outcome in outcomes:
        as_planned = not outcome.revisions and not any(
            worker.slowdown for worker in outcome.plan.scenario.workers
        )
        # Failed rounds and escaped delays get sentences of their own, and a heavy tail no mean.
        fair = not any(r.failure or r.escaped_injection for r in outcome.rounds)
        telling = fair and len(outcome.finished) >= LEAST_ROUNDS and outcome.plan.tail_index > 2
        if as_planned and telling and outcome.predicted:
            mean_s, predicted_s = outcome.stats.mean_s, outcome.predicted.stats.mean_s
            noise_s = 3 * math.sqrt(variance_of_mean(outcome.measured))
            factor = max(mean_s / predicted_s, predicted_s / mean_s)
            if factor >= _FAR_FROM_PREDICTED and abs(mean_s - predicted_s) > noise_s:
                errors.append((factor, outcome.policy, mean_s, predicted_s))
    if errors:
        _, policy, mean_s, predicted_s = max(errors)
        others = {0: "", 1: ", and is far off for 1 other policy too"}.get(
            len(errors) - 1, f", and is far off for {len(errors) - 1} other policies too"
        )
        why = "So it does not describe this run. Make a new scenario with rayshard profile."
        if injected:
            why = "A prediction includes only the overhead that the scenario lists as costs."
        yield (
            f"A round of {policy} took {format_time(mean_s)} on average. The scenario predicts "
            f"{format_time(predicted_s)}{others}. {why}"
        )


def cautions(outcomes: Sequence[Outcome], calm: bool) -> Iterator[str]:
    """What would make the other sentences mislead."""
    yield from unfairness(outcomes)
    for outcome in outcomes:
        heavy = [record.round in outcome.heavy for record in outcome.finished]
        share = outcome.mean(outcome.measured * heavy) / outcome.stats.mean_s if any(heavy) else 0
        if share >= _MUCH_HEAVY_WORK:
            yield (
                "Some products took every node longer than usual, as a batch of vectors does. They "
                f"make up {share:.0%} of the time spent in products, and do not count as "
                "straggling."
            )
    overheads = [
        (outcome.mean(outcome.measured) / outcome.mean(outcome.modelled), outcome.policy)
        for outcome in outcomes
        if outcome.modelled.any()
    ]
    if overheads and max(overheads)[0] >= _MUCH_OVERHEAD:
        factor, policy = max(overheads)
        yield (
            f"Overhead blurs these figures: {policy} took {factor:.1f} times as long as its "
            "injected delays alone would take. A larger --time-scale lengthens those delays, so "
            "that overhead matters less."
        )
    given, answered, corrupt = Counter[str](), Counter[str](), Counter[str]()
    for _, _, node in tasks([record for outcome in outcomes for record in outcome.finished]):
        given[node.node] += 1
        answered[node.node] += bool(node.chunks)
        corrupt[node.node] += node.status == "corrupt"
    for name, count in (+corrupt).most_common(_MOST_NAMED):
        yield f"{name}'s results failed a checksum in {counted(count, 'task')}. Check its machine."
    unseen = sum(count >= LEAST_ROUNDS and answered[n] < 0.02 * count for n, count in given.items())
    if calm and unseen:
        yield (
            f"The record does not show the speed of {counted(unseen, 'node')}, whose work was "
            "nearly always cancelled. Such a node may be slow, or merely the last to finish. A run "
            "without coding would tell."
        )
