import math

import pytest

from rayshard.coding.operation import Operation
from rayshard.runtime.master.rounds.lateness import History, Pace, RoundWatch, Suspects

FORWARD, ADJOINT, _ = Operation


def late_s(history, width=1):
    return RoundWatch(history.usual(FORWARD, width), FORWARD, patience=1.0, nodes=4).late_s


def calm(seconds=0.01):
    history = History()
    for _ in range(9):
        history.add(FORWARD, 1, Pace(seconds, seconds))
    return history


def test_nothing_is_late_without_a_history():
    assert late_s(History()) == math.inf
    assert calm().usual(ADJOINT, 1) is None


def test_one_slow_product_changes_nothing_but_a_slow_spell_does():
    history = calm()
    history.add(FORWARD, 1, Pace(1, 1))
    assert late_s(history) == late_s(calm()) < 0.05
    for _ in range(5):
        history.add(FORWARD, 1, Pace(1, 1))
    assert late_s(history) > 1


def test_a_wider_batch_gets_longer():
    assert late_s(calm(), width=128) > 128 * 0.01


def test_workers_that_are_always_cancelled_still_show_a_slow_spell():
    watch = RoundWatch(calm().usual(FORWARD, 1), FORWARD, 1.0, nodes=4)
    for worked_s in (0.0001, 0.03):
        watch.hear_of_cancelled(worked_s)
    assert watch.pace is None
    watch.hear_of_cancelled(0.04)
    assert watch.pace.last_s == pytest.approx(0.03)


def test_the_master_does_not_step_in_for_ever_for_workers_it_never_hears():
    history = calm()
    for _ in range(400):
        history.add(FORWARD, 1, None)
    assert late_s(history) > 1


def test_a_suspect_is_left_out_of_ever_more_sums_until_it_is_punctual():
    suspects, left_out = Suspects(), []
    for _ in range(4):
        suspects.take_in(["w1"], ["w2"])
        left_out.append(sum(suspects.is_doubted("w1", ADJOINT) for _ in range(20)))
    assert left_out == [0, 1, 3, 7]
    suspects.take_in([], ["w1"])
    assert not suspects.nodes


def test_reserves_are_asked_for_at_once_only_while_stalls_are_frequent():
    suspects = Suspects()
    suspects.take_in(["w1"], [])
    assert not suspects.frequent
    suspects.take_in(["w2"], ["w1"])
    assert suspects.frequent
    for _ in range(10):
        suspects.take_in([], ["w1", "w2"])
    assert not suspects.frequent


def test_a_node_with_no_sign_of_life_is_late_sooner_than_one_at_work():
    watch = RoundWatch(Pace(0.1, 0.1, 0.01), ADJOINT, 1.0, nodes=3)
    watch.hear_from("slow", 0.01)
    assert watch.node_late_s("stalled", 0.0, True) == math.inf
    watch.hear("quick", 0.05, finished=True)
    assert watch.node_late_s("stalled", 0.0, True) < 0.05
    assert watch.node_late_s("slow", 0.0, True) > 0.1
