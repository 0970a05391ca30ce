"""A fit for each rank or host of a trace, and which of them are slow."""

from statistics import fmean
from typing import Any

from rayshard.formats.samples.traces import Trace
from rayshard.model.fitting import Fit
from rayshard.report.terminal.fit_summary import (
    MOST_GROUPS,
    display_unit,
    fit_fields,
    fit_if_possible,
    group_lines,
)
from rayshard.stragglers.speeds import LEAST_TIMES, SLOW_RANK, step_slowdowns

_MOST_NAMED = 10


class GroupFits:
    """The groups of a trace that was read by a column. `pooled` is the fit of all its samples."""

    def __init__(self, trace: Trace, pooled: Fit, unit: str) -> None:
        self._trace, self._pooled, self._unit = trace, pooled, unit
        self._by = trace.origin_columns[0]
        self._groups = trace.by_origin()
        self._slowdowns = step_slowdowns(self._groups)
        self._slowest = sorted(self._slowdowns, key=lambda name: -self._slowdowns[name].factor)
        self._stragglers = [name for name in self._slowest if self._slowdowns[name].slow]

    def fields(self) -> dict[str, Any]:
        groups = []
        for name, delays in self._groups.items():
            fit, slowdown = fit_if_possible(delays), self._slowdowns.get(name)
            unfitted = dict.fromkeys(fit_fields(self._pooled, self._unit))
            groups.append(
                {"value": name, "mean": fmean(delays), "slowdown": slowdown and slowdown.factor}
                | (fit_fields(fit, self._unit) if fit else unfitted)
                | {"unit": self._unit, "samples": len(delays)}
            )
        return {"by": self._by, "groups": groups, "stragglers": self._stragglers}

    def summary(self) -> str:
        shown, scale = display_unit(self._pooled, self._unit)
        groups, column = self._groups, f" of {self._trace.column}" if self._trace.column else ""
        title = f"{len(self._trace.delays):,} samples{column}, by {self._by}"
        if len(groups) > MOST_GROUPS:
            title += f". These are the slowest of its {len(groups):,} values"
            groups = {name: groups[name] for name in (self._slowest or [*groups])[:MOST_GROUPS]}
        header, *lines = group_lines(groups, shown, scale)
        width = max(map(len, [header, *lines]))
        table = [f"{header:{width}}  {f'mean, {shown}':>9}  over the median"]
        for (name, delays), line in zip(groups.items(), lines, strict=True):
            factor = f"{own.factor:15.2f}" if (own := self._slowdowns.get(name)) else ""
            mark = "  slow" * (name in self._stragglers)
            table.append(f"{line:{width}}  {fmean(delays) * scale:9.4g}  {factor}{mark}".rstrip())
        return "\n".join([f"{title}:", *table, self._verdict()])

    def warnings(self) -> list[str]:
        if few := [name for name in self._groups if len(self._groups[name]) < LEAST_TIMES]:
            return [
                f"These values of {self._by} have under {LEAST_TIMES} samples, so they are not "
                f"judged: {_listed(few)}."
            ]
        return []

    def _verdict(self) -> str:
        if len(self._slowdowns) < 2:
            return f"To name stragglers, it takes two values of {self._by} with enough samples."
        rule = f"clearly takes {SLOW_RANK} times as long as the median one, or longer"
        if not self._stragglers:
            return f"No {self._by} {rule}."
        return f"These straggle: {self._by} {_listed(self._stragglers)}. Each {rule}."


def _listed(names: list[str]) -> str:
    rest = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {rest:,} more" * (rest > 0)
