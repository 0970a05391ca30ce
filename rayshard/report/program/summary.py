"""Whether coding paid: what stragglers cost a program, and what its tolerance saved and cost."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rayshard.formats.runs.records import SavedRun
from rayshard.report.findings.advice import is_redundant
from rayshard.report.findings.summary import Findings
from rayshard.report.outcomes import matrix_bytes, products_made, shard_bytes
from rayshard.report.program.timeline import timeline_of
from rayshard.report.program.untolerated import between_stalls, untolerated_means
from rayshard.stragglers.judgement import ENOUGH_WATCH_S
from rayshard.stragglers.replay import LEAST_CALM_ROUNDS
from rayshard.units import counted, format_bytes, format_time


@dataclass(frozen=True)
class ProgramSummary:
    """The costs and savings of one program's `runs`. Seconds are totals over all their products.

    `straggling_s` is what stragglers still added to `products_s`, and `saved_s` what they would
    have added on top with no tolerance. For that, redundancy took `extra_setup_s` of `setup_s`, and
    `extra_bytes` of `stored_bytes`. `paid` is None without redundancy, or if it is too soon to say.
    """

    runs: tuple[str, ...]
    operators: int
    products: int
    products_s: float
    straggling_s: float
    saved_s: float
    setup_s: float
    extra_setup_s: float
    stored_bytes: int
    extra_bytes: int
    paid: bool | None

    @property
    def title(self) -> str:
        runs = self.runs[0] if len(self.runs) == 1 else f"{self.runs[0]} to {self.runs[-1]}"
        return f"The program that saved {runs}"

    @property
    def sentences(self) -> tuple[str, ...]:
        return tuple(self._sentences())

    def as_json(self) -> dict[str, Any]:
        return asdict(self) | {"sentences": self.sentences}

    def _sentences(self) -> Iterator[str]:
        yield (
            f"Setting up {counted(self.operators, 'operator')} took {format_time(self.setup_s)}. "
            f"Making {counted(self.products, 'product')} took {format_time(self.products_s)}."
        )
        if self.straggling_s:
            lost, share = format_time(self.straggling_s), self.straggling_s / self.products_s
            yield f"Straggling cost about {lost}, or {share:.0%} of the time spent in products."
        else:
            yield "The record shows no time lost to stragglers."
        if not self.extra_bytes:
            yield "The shards had no redundancy, so coding saved nothing and cost nothing."
            return
        saved = "no noticeable time"
        if self.saved_s:
            without = format_time(self.products_s + self.saved_s)
            saved = (
                f"about {format_time(self.saved_s)}: with tolerate=0, the products would have "
                f"taken an estimated {without}"
            )
        yield f"Coding saved {saved}."
        yield (
            f"Coding cost {format_time(self.extra_setup_s)} of the set-up time, and "
            f"{format_bytes(self.extra_bytes)} of the {format_bytes(self.stored_bytes)} stored."
        )
        yield self._verdict()

    def _verdict(self) -> str:
        if self.paid:
            return f"So coding paid, by about {format_time(self.saved_s - self.extra_setup_s)}."
        if self.paid is None:
            return f"To tell whether coding pays, record {ENOUGH_WATCH_S:g} s of products or more."
        if not self.saved_s:
            return "So coding did not pay here. It was only insurance against a stall or a failure."
        even = math.ceil(self.products * self.extra_setup_s / self.saved_s)
        return (
            f"So coding did not pay here. At this rate, it would break even at {even:,} products."
        )


def program_summaries(found: Sequence[Findings]) -> list[ProgramSummary]:
    """One for each recorded program, oldest first."""
    programs = defaultdict(list)
    for findings in found:
        if findings.run.from_operator:
            settings = findings.run.settings
            # Older records name no program, but one cluster's workers tell it from another.
            programs[str(settings.get("program") or settings.get("workers"))].append(findings)
    return [_summary(own) for own in programs.values() if any(f.clock for f in own)]


def _summary(found: Sequence[Findings]) -> ProgramSummary:
    runs = [findings.run for findings in found]
    # The runs of one set of shards repeat its costs.
    shards = [_price(run) for run in {_shards_key(run): run for run in runs}.values()]
    setup_s, extra_setup_s, stored, extra = (sum(column) for column in zip(*shards, strict=True))
    products_s = straggling_s = 0.0
    for findings in found:
        for outcome in findings.outcomes:
            made = products_made(findings.run)
            products_s += made * outcome.stats.mean_s
            straggling_s += made * max(outcome.stats.mean_s - _calm_s(findings), 0)
    saved_s = sum(map(_saved_s, _overlapping(found)))
    watched_s = sum(_watched_s(own) for own in _overlapping(found))
    paid: bool | None = saved_s > extra_setup_s
    if not extra or not (paid or watched_s >= ENOUGH_WATCH_S):
        paid = None
    return ProgramSummary(
        runs=tuple(run.name for run in runs),
        operators=len({_operator_key(run) for run in runs} - {None}) or 1,
        products=sum(map(products_made, runs)),
        products_s=products_s,
        straggling_s=straggling_s,
        saved_s=saved_s,
        setup_s=setup_s,
        extra_setup_s=extra_setup_s,
        stored_bytes=round(stored),
        extra_bytes=round(extra),
        paid=paid,
    )


def _calm_s(findings: Findings) -> float:
    """A mean product with no stragglers. Between stalls that can be measured, jitter and all."""
    (outcome,), stragglers = findings.outcomes, findings.stragglers
    if findings.calm:
        return outcome.stats.mean_s
    only_stalls = all(s.node in findings.stalls and not s.slowdown for s in stragglers)
    between = between_stalls(findings)
    enough = between.sum() >= LEAST_CALM_ROUNDS
    if stragglers and only_stalls and enough and not findings.run.injected:
        return float(np.average(outcome.measured[between], weights=outcome.weights[between]))
    return findings.costs[outcome.policy].calm_s


def _operator_key(run: SavedRun) -> str | None:
    """None for an older record of an adjoint, which does not name its operator."""
    return run.settings.get("operator") or (None if run.settings.get("transposed") else run.name)


def _shards_key(run: SavedRun) -> tuple[object, object]:
    return run.settings.get("operator", run.name), run.settings.get("shards")


def _price(run: SavedRun) -> tuple[float, float, float, float]:
    """The set-up of a run's shards and the part of it for redundancy, then the same in bytes."""
    settings, plain = run.settings, matrix_bytes(run)
    stored = shard_bytes(run, run.plans[0])
    extra = max(stored - plain, 0) * _redundant(run)
    setup_s = settings.get("setup_s", sum(settings.get("encode_s", {}).values()))
    return setup_s, settings.get("redundancy_s", setup_s * extra / stored), stored, extra


def _redundant(run: SavedRun) -> bool:
    return any(map(is_redundant, [run.plans[0], *(change.plan for change in run.revisions)]))


def _overlapping(found: Sequence[Findings]) -> list[list[Findings]]:
    """The runs with clock times, in groups whose products took turns."""
    spans = sorted(
        (f.clock.unix(0), f.clock.unix(f.clock.ends[-1]), place)
        for place, f in enumerate(found)
        if f.clock and f.clock.exact
    )
    groups: list[list[Findings]] = []
    until = -math.inf
    for start, end, place in spans:
        if start > until:
            groups.append([])
        groups[-1].append(found[place])
        until = max(until, end)
    return groups


def _watched_s(found: Sequence[Findings]) -> float:
    return timeline_of(found).seconds


def _saved_s(found: Sequence[Findings]) -> float:
    if all(findings.calm and not findings.run.injected for findings in found):
        return 0.0
    means = untolerated_means(found, timeline_of(found))
    saved_s = sum(
        products_made(findings.run) * (mean_s - findings.outcomes[0].stats.mean_s)
        for findings, mean_s in zip(found, means, strict=True)
        if _redundant(findings.run)
    )
    return max(saved_s, 0.0)
