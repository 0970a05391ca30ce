"""The table of policies, and the one call that plans with any of them."""

import difflib
from numbers import Integral, Real
from typing import get_args

from rayshard.errors import InputError
from rayshard.model.delays import Mode
from rayshard.model.plan import Plan
from rayshard.model.scenario import Scenario
from rayshard.planning.blocks import check_block_rows
from rayshard.planning.effort import warn_if_slow
from rayshard.planning.options import Objective, PlanOptions, Policy
from rayshard.planning.paper import policies as paper
from rayshard.planning.paper.policies import PaperPolicy
from rayshard.planning.paper.theorems import exact_speeds
from rayshard.planning.progress import stage
from rayshard.planning.searches.baselines import replicated, speculative, uncoded_balanced
from rayshard.planning.searches.direct import direct
from rayshard.planning.searches.stream import stream

POLICIES: dict[str, Policy] = {
    "uncoded": PaperPolicy(paper.uniform_workers_only, paper.equal),
    "coded-uniform": PaperPolicy(paper.uniform, paper.compute_only),
    "simple": PaperPolicy(paper.simple, paper.markov),
    "simple+sca": PaperPolicy(paper.simple, paper.sca),
    "simple+exact": PaperPolicy(paper.simple, paper.exact, exact_speeds),
    "iterated": PaperPolicy(paper.iterated, paper.markov),
    "iterated+sca": PaperPolicy(paper.iterated, paper.sca),
    "iterated+exact": PaperPolicy(paper.iterated, paper.exact, exact_speeds),
    "fractional": PaperPolicy(paper.fractional, paper.markov),
    "fractional+sca": PaperPolicy(paper.fractional, paper.sca),
    "brute-force": PaperPolicy(paper.brute_force, paper.sca),
    "direct": direct,
    "stream": stream,
    "uncoded-balanced": uncoded_balanced,
    "replicated": replicated,
    "speculative": speculative,
}
DEFAULT_POLICY = "stream"
MAX_REDUNDANCY = 100


def plan(
    scenario: Scenario,
    policy: str = DEFAULT_POLICY,
    *,
    mode: Mode = "ship",
    objective: Objective = "mean",
    max_redundancy: float | None = None,
    block_rows: int | None = None,
    max_masters_per_worker: int | None = None,
    sca_decay: float = 0.995,
    seed: int = 0,
) -> Plan:
    """Decide which node computes which blocks of each master's matrix.

    Args:
        scenario: The masters and workers, from `load_scenario`.
        policy: A name in `POLICIES`.
        mode: "ship" sends the rows in every round, "resident" only once.
        objective: The statistic of the round's delay that `direct` and `stream` minimise.
        max_redundancy: The most rows handed out per row needed. None leaves it to the policy.
        block_rows: Rows per coded block. None leaves it to the policy.
        max_masters_per_worker: A limit for the policies that share workers.
        sca_decay: How fast Algorithm 3's step shrinks (the paper's α).
        seed: For the policies that search at random.

    Warns:
        UserWarning: The policy would take over a minute at this size. It names quicker ones.

    Raises:
        InputError: An argument is out of range, or the policy cannot serve this scenario.
    """
    options = PlanOptions(
        mode, objective, max_redundancy, block_rows, max_masters_per_worker, sca_decay, seed
    )
    return plan_with(scenario, policy, options)


def plan_with(scenario: Scenario, policy: str, options: PlanOptions) -> Plan:
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, got {scenario!r}. Use load_scenario().")
    check_policy(policy)
    _check_options(options)
    for master in scenario.masters:
        check_block_rows(master, options.block_rows or master.rows)
    warn_if_slow(scenario, policy)
    with stage(f"Planning {policy}"):
        allocation = POLICIES[policy](scenario, options)
    return Plan(scenario, policy, allocation.masters, options.mode, allocation.notes)


def check_policy(name: str) -> None:
    """Raise an InputError, with the nearest name, unless `name` is a policy."""
    if isinstance(name, str) and name in POLICIES:
        return
    nearest = difflib.get_close_matches(str(name).lower(), POLICIES, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"There is no policy {name!r}.{hint} The policies are {', '.join(POLICIES)}.")


def _check_options(options: PlanOptions) -> None:
    def require(name: str, holds: bool, rule: str) -> None:
        if not holds:
            raise InputError(f"{name} must be {rule}, got {getattr(options, name)!r}.")

    for name, choices in ("mode", get_args(Mode)), ("objective", get_args(Objective)):
        require(name, getattr(options, name) in choices, " or ".join(choices))
    for name, least in ("block_rows", 1), ("max_masters_per_worker", 1), ("seed", 0):
        value = getattr(options, name)
        if value is not None or name == "seed":
            whole = isinstance(value, Integral) and int(value) >= least
            require(name, whole, f"a whole number, {least} or more")
    cap, decay = options.max_redundancy, options.sca_decay
    in_range = cap is None or (isinstance(cap, Real) and 1 <= cap <= MAX_REDUNDANCY)
    require("max_redundancy", in_range, f"from 1 to {MAX_REDUNDANCY}")
    require("sca_decay", isinstance(decay, Real) and 0 < decay < 1, "above 0 and below 1")
