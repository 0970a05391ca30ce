"""Theorems 1 to 3 and Algorithm 3, against solvers that know none of their formulas."""

from decimal import Decimal, localcontext

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar
from scipy.special import lambertw

from rayshard.planning.paper.parameters import NodeLaws
from rayshard.planning.paper.sca import ConvexProblem, sca_loads
from rayshard.planning.paper.theorems import exact_loads, lambert_root, markov_loads

SHIFT = np.array([0.5, 0.2, 0.3])
RATE = np.array([2.0, 7.0, 1.0])
NO_LINK = np.full(3, np.inf)


def chance(shift, rate, link_rate, allowance):
    """The paper's own formulas for the CDF, with digits enough to survive their cancellation."""
    with localcontext(prec=60):
        u, wait = Decimal(rate), max(Decimal(allowance) - Decimal(shift), Decimal(0))
        if np.isinf(link_rate):
            return float(1 - (-u * wait).exp())
        if link_rate == rate:
            return float(1 - (1 + u * wait) * (-u * wait).exp())
        g = Decimal(link_rate)
        return float(1 - (g * (-u * wait).exp() - u * (-g * wait).exp()) / (g - u))


def expected_rows(laws, loads, time):
    nodes = zip(laws.shift, laws.rate, laws.link_rate, time / loads, strict=True)
    return loads @ [chance(*node) for node in nodes]


def best_speed(shift, rate, link_rate):
    def slowness(log_wait):
        allowance = shift + np.exp(log_wait) / min(rate, link_rate)
        return np.log(allowance / chance(shift, rate, link_rate, allowance))

    return np.exp(-minimize_scalar(slowness, bounds=(-4, 4), method="bounded").fun)


def cone_optimum(shift, rate, cap, weight=1.0, by_load=0.0, by_time=0.0):
    """The optimum when a node misses weight · l · exp(−u(t − al) / l), less a linear part."""
    loads, missing, time = cp.Variable(3), cp.Variable(3), cp.Variable()
    delivered = loads - cp.multiply(weight, missing) + cp.multiply(by_load, loads) + by_time * time
    limits = [
        cp.ExpCone(cp.multiply(rate * shift, loads) - rate * time, loads, missing),
        cp.sum(delivered) >= 1,
        cp.sum(loads) <= cap,
    ]
    cp.Problem(cp.Minimize(time), limits).solve(solver=cp.CLARABEL)
    return loads.value, time.value


def assert_same(solution, loads, time):
    assert solution.time == pytest.approx(time, rel=1e-5)
    assert solution.loads == pytest.approx(loads, rel=1e-3)


@pytest.mark.parametrize("cap", [4.0, 1.5])
def test_theorem_1(cap):
    laws = NodeLaws(SHIFT, RATE, np.array([np.inf, 3.0, 1.0]))
    loads, time = cp.Variable(3), cp.Variable()
    late = cp.quad_over_lin(cp.multiply(np.sqrt([1.0, 0.2 + 1 / 7 + 1 / 3, 2.3]), loads), time)
    limits = [cp.sum(loads) - late >= 1, cp.sum(loads) <= cap]
    cp.Problem(cp.Minimize(time), limits).solve(solver=cp.CLARABEL)
    assert_same(markov_loads(laws, cap), loads.value, time.value)


@pytest.mark.parametrize(
    ("shift", "cap", "capped"),
    [
        (SHIFT, 4.0, False),
        (SHIFT * 30, 4.0, False),
        (SHIFT, 1.2, True),
        (SHIFT * 0, 4.0, True),
        (SHIFT * [0, 1, 1], 2.0, True),
    ],
)
def test_theorem_2(shift, cap, capped):
    solution = exact_loads(NodeLaws(shift, RATE, NO_LINK), cap)
    assert_same(solution, *cone_optimum(shift, RATE, cap))
    assert solution.capped == capped


def test_theorem_2_when_the_links_dominate():
    link_rate = np.array([0.01, 0.03, 0.02])
    solution = exact_loads(NodeLaws(SHIFT, RATE, link_rate), 3.0)
    assert_same(solution, *cone_optimum(SHIFT * 0, link_rate, 3.0))


def test_the_lambert_root_holds_where_the_formula_underflows():
    y = np.geomspace(1e-3, 500, 30)
    assert lambert_root(y) == pytest.approx(-lambertw(-np.exp(-y - 1), -1).real - 1, rel=1e-9)
    y = np.geomspace(1e-11, 1e12, 50)
    assert lambert_root(y) - np.log1p(lambert_root(y)) == pytest.approx(y, rel=1e-8, abs=0)


def test_one_convex_step_solves_the_papers_problem():
    link_rate, at = 3 * RATE, 2 * (SHIFT + 2 / RATE)

    def h_minus(load, time):
        return RATE * load * np.exp(-link_rate * (time / load - SHIFT)) / (link_rate - RATE)

    by_load = (h_minus(1 + 1e-6, at) - h_minus(1 - 1e-6, at)) / 2e-6
    by_time = (h_minus(1, at + 1e-6) - h_minus(1, at - 1e-6)) / 2e-6
    expected = cone_optimum(SHIFT, RATE, 10, link_rate / (link_rate - RATE), by_load, by_time)
    assert_same(ConvexProblem(NodeLaws(SHIFT, RATE, link_rate)).solve(at), *expected)


@pytest.mark.parametrize("shift", [0.0, 0.01, 1.0, 1e3, 1e8])
@pytest.mark.parametrize("ratio", [0.1, 0.5, 1.0, 1 + 1e-12, 1.01, 1.8, 2.0, 10.0])
def test_sca_reaches_the_optimum(shift, ratio):
    laws = NodeLaws(SHIFT * shift * 1e-7, RATE * 1e7, RATE * ratio * 1e7)
    solution = sca_loads(laws, 100.0, 0.995)
    speeds = map(best_speed, laws.shift, laws.rate, laws.link_rate)
    assert solution.time * sum(speeds) == pytest.approx(1, rel=1e-3)
    assert expected_rows(laws, solution.loads, solution.time) == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("cap", [4.0, 1.15])
def test_sca_agrees_with_a_general_solver_on_all_of_p3(cap):
    laws = NodeLaws(SHIFT, RATE, np.array([np.inf, 14.0, 1.0]))
    limits = [
        {"type": "ineq", "fun": lambda w: expected_rows(laws, w[:3], w[3]) - 1},
        {"type": "ineq", "fun": lambda w: cap - w[:3].sum()},
    ]
    best = minimize(
        lambda w: w[3], [0.4, 0.4, 0.3, 1.5], bounds=[(1e-3, 9)] * 4, constraints=limits
    )
    assert sca_loads(laws, cap, 0.995).time == pytest.approx(best.fun, rel=1e-3)


def test_sca_without_links_is_theorem_2():
    laws = NodeLaws(SHIFT, RATE, NO_LINK)
    assert_same(sca_loads(laws, 4.0, 0.995), *cone_optimum(SHIFT, RATE, 4.0))
