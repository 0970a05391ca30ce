import math

import pytest

from rayshard.runtime.master.lateness import History, Pace, RoundWatch


def late_s(history, width=1):
    return RoundWatch(history.usual(False, width), patience=1.0, nodes=4).late_s


def calm(seconds=0.01):
    history = History()
    for _ in range(9):
        history.add(False, 1, Pace(seconds, seconds))
    return history


def test_nothing_is_late_without_a_history():
    assert late_s(History()) == math.inf
    assert calm().usual(True, 1) is None


def test_one_slow_product_changes_nothing_but_a_slow_spell_does():
    history = calm()
    history.add(False, 1, Pace(1, 1))
    assert late_s(history) == late_s(calm()) < 0.05
    for _ in range(5):
        history.add(False, 1, Pace(1, 1))
    assert late_s(history) > 1


def test_a_wider_batch_gets_longer():
    assert late_s(calm(), width=128) > 128 * 0.01


def test_workers_that_are_always_cancelled_still_show_a_slow_spell():
    watch = RoundWatch(calm().usual(False, 1), 1.0, nodes=4)
    for worked_s in (0.0001, 0.03):
        watch.hear_of_cancelled(worked_s)
    assert watch.pace is None
    watch.hear_of_cancelled(0.04)
    assert watch.pace.last_s == pytest.approx(0.03)


def test_the_master_does_not_step_in_for_ever_for_workers_it_never_hears():
    history = calm()
    for _ in range(400):
        history.add(False, 1, None)
    assert late_s(history) > 1
