"""Algorithms 1, 2 and 4 and the brute-force benchmark."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

from rayshard.errors import InputError
from rayshard.formats.scenarios.files import load_scenario
from rayshard.planning.paper.brute_force import best_shares
from rayshard.planning.paper.fractional import balance_shares
from rayshard.planning.paper.greedy import simple_greedy, uniform_assignment
from rayshard.planning.paper.iterated import iterated_greedy
from rayshard.planning.paper.parameters import Parameters
from rayshard.planning.paper.theorems import markov_speeds


def dedicated_totals(values, owners):
    return np.array([row[0] + row[1:][owners == m].sum() for m, row in enumerate(values)])


def random_parameters(masters, workers, seed, scale=1.0):
    shift, compute, link = np.random.default_rng(seed).uniform(0.1, 2, (3, masters, 1 + workers))
    link_rate = 1 / link / scale
    link_rate[:, 0] = np.inf
    rows, usable = np.arange(1.0, masters + 1), np.ones(shift.shape, dtype=bool)
    return Parameters(shift * scale, 1 / compute / scale, link_rate, rows, usable)


def least_total(parameters, shares):
    return min(
        markov_speeds(parameters.serving(m, shares)[1]).sum() / rows
        for m, rows in enumerate(parameters.rows)
    )


def test_workers_are_dealt_in_turn():
    assert uniform_assignment(np.ones((2, 6))).tolist() == [0, 1, 0, 1, 0]
    assert uniform_assignment(np.array([[1.0, 1.0], [0.0, 1.0]])).tolist() == [1]


def test_the_worst_off_master_picks_next():
    values = np.array([[2.0, 9, 1, 3], [1.0, 5, 4, 2]])
    assert simple_greedy(values).tolist() == [1, 0, 0]


@pytest.mark.parametrize("name", ["paper-small", "paper-large"])
def test_algorithm_1_is_within_3_percent_of_the_optimum(name):
    parameters = Parameters.of(load_scenario(name), "ship")
    values = parameters.values(markov_speeds(parameters))
    values /= values.mean()
    masters, workers = values[:, 1:].shape
    worth = np.kron(np.eye(masters), np.ones(workers)) * values[:, 1:].ravel()
    best = milp(
        np.append(np.zeros(masters * workers), -1),
        integrality=np.append(np.ones(masters * workers), 0),
        constraints=[
            LinearConstraint(np.c_[worth, -np.ones(masters)], lb=-values[:, 0]),
            LinearConstraint(np.c_[np.tile(np.eye(workers), masters), np.zeros(workers)], ub=1),
        ],
        options={"mip_rel_gap": 0.01},
    )
    for seed in range(3):
        found = dedicated_totals(values, iterated_greedy(values, seed)).min()
        assert 0.97 <= found / -best.mip_dual_bound <= 1 + 1e-6


def test_algorithm_1_keeps_up_with_algorithm_2_when_masters_see_the_same_speeds():
    parameters = Parameters.of(load_scenario("paper-ec2"), "ship")
    values = parameters.values(markov_speeds(parameters))
    simple = dedicated_totals(values, simple_greedy(values)).min()
    assert dedicated_totals(values, iterated_greedy(values, 0)).min() >= 0.999 * simple


def test_algorithm_1_spreads_workers_over_masters_that_tie():
    values = np.c_[np.zeros(4), np.ones((4, 8))]
    assert np.bincount(iterated_greedy(values, 0)).tolist() == [2, 2, 2, 2]


def test_algorithm_1_serves_a_master_with_nothing_before_one_that_would_gain_more():
    assert iterated_greedy(np.array([[0.0, 1.0], [1.0, 1e20]]), 0).tolist() == [0]


def test_algorithm_4_splits_a_worker_until_the_masters_are_level():
    values = np.array([[1.0, 6.0], [2.0, 3.0]])
    shares = balance_shares(values, np.array([[1.0, 1.0], [1.0, 0.0]]), None)
    assert shares[:, 1] == pytest.approx([4 / 9, 5 / 9])


def test_algorithm_4_serves_a_master_that_needs_next_to_nothing():
    shares = balance_shares(np.array([[0, 1.0], [0, 1e20]]), np.array([[0, 1.0], [0, 0]]), None)
    assert 0 < shares[1, 1] < 1e-9


@pytest.mark.parametrize("limit", [1, 2, 3, None])
def test_algorithm_4_keeps_its_limit_and_never_hurts_the_worst_master(limit):
    for seed in range(10):
        parameters = random_parameters(5, 3, seed)
        values = parameters.values(markov_speeds(parameters))
        start = parameters.dedicated(simple_greedy(values)).compute
        shares = balance_shares(values, start, limit)
        assert np.count_nonzero(shares[:, 1:], axis=0).max() <= (limit or 5)
        assert shares[:, 1:].sum(axis=0).tolist() == [1, 1, 1]
        assert (values * shares).sum(axis=1).min() >= (values * start).sum(axis=1).min()


@pytest.mark.parametrize(("masters", "workers", "scale"), [(2, 5, 1), (3, 2, 1e-7), (3, 6, 1e5)])
def test_brute_force_finds_the_optimum_of_p7(masters, workers, scale):
    unscaled = random_parameters(masters, workers, 0)
    compute, link = unscaled.shift + 1 / unscaled.rate, 1 / unscaled.link_rate
    k, b = (cp.Variable((masters, workers), nonneg=True) for _ in range(2))

    def speed(m, n):
        stages = cp.hstack([k[m, n] / compute[m, n + 1], b[m, n] / link[m, n + 1]])
        return cp.harmonic_mean(stages) / 2

    totals = [
        (1 / compute[m, 0] + sum(speed(m, n) for n in range(workers))) / (4 * rows)
        for m, rows in enumerate(unscaled.rows)
    ]
    limits = [cp.sum(k, axis=0) <= 1, cp.sum(b, axis=0) <= 1]
    best = cp.Problem(cp.Maximize(cp.min(cp.hstack(totals))), limits).solve(solver=cp.CLARABEL)
    parameters = random_parameters(masters, workers, 0, scale)
    found = least_total(parameters, best_shares(parameters, None))
    assert found * scale == pytest.approx(best, rel=1e-4)


def test_brute_force_matches_the_literal_search_on_one_worker():
    parameters = random_parameters(2, 1, 3)
    compute, link = parameters.shift + 1 / parameters.rate, 1 / parameters.link_rate
    k, b = np.array(list(itertools.product(np.arange(0.01, 1, 0.01), repeat=2))).T
    totals = [
        (1 / compute[m, 0] + 1 / (compute[m, 1] / k_m + link[m, 1] / b_m)) / (4 * (m + 1))
        for m, (k_m, b_m) in enumerate([(k, b), (1 - k, 1 - b)])
    ]
    found = least_total(parameters, best_shares(parameters, None))
    assert 1 <= found / np.min(totals, axis=0).max() < 1.01


def test_brute_force_states_its_limits():
    with pytest.raises(InputError, match="at most 5,000 pairs"):
        best_shares(random_parameters(6, 1000, 0), None)
    with pytest.raises(InputError, match="limit of 1"):
        best_shares(Parameters.of(load_scenario("paper-small"), "ship"), 1)
