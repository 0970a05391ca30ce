"""Who gets which block from where, played out with no cluster."""

from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rayshard.runtime.master.shards.holdings import Holdings

WANTED = {"a": (0, 1, 6), "b": (2, 3, 7), "c": (4, 5, 8)}


class Play:
    """Workers that do at once what they are told. `origins` counts where blocks came from."""

    def __init__(self, wanted=WANTED, source_gives_all=False):
        self.holdings, self.wanted, self.now = Holdings(6, source_gives_all), wanted, 0.0
        self.noted, self.origins = set(), Counter()

    def step(self, ready="abc", first_time=False):
        options = {"may_mix": len(self.noted) >= 6, "first_time": first_time}
        return self.holdings.next(self.wanted, self.wanted, list(ready), self.now, **options)

    def settle(self, ready="abc", first_time=False):
        self.origins.clear()
        while instructions := self.step(ready, first_time):
            for told in instructions:
                assert all(b in self.holdings.held[told.holders[b]] for b in told.copies)
                assert not told.mixes or len(told.holders) >= 6
                self.noted.update(told.reads)
                self.origins.update(
                    read=len(told.reads), copy=len(told.copies), mix=len(told.mixes)
                )
                self.holdings.finish(told, dict.fromkeys([*told.keep, *told.new], 1))
        return +self.origins

    def held(self):
        return {
            node: tuple(sorted(blocks)) for node, blocks in self.holdings.held.items() if blocks
        }


def filled():
    play = Play()
    assert play.settle(first_time=True) == {"read": 6, "mix": 3}
    assert play.held() == WANTED
    return play


def test_each_worker_reads_its_own_rows_and_parity_waits_for_all_of_them():
    play = Play()
    first = play.step(first_time=True)
    assert {told.node: told.new for told in first} == {"a": [0, 1], "b": [2, 3], "c": [4, 5]}
    play.noted.update(range(6))
    play.holdings.finish(first[0], {0: 1, 1: 1})
    assert play.step(first_time=True) == []


@pytest.mark.parametrize("first_time", [True, False])
def test_only_the_first_parity_may_come_from_a_second_read(first_time):
    play = filled()
    play.holdings.reset("a", {0: 1, 1: 1})
    [told] = play.step(first_time=first_time)
    assert (told.mixes, told.may_reread) == ([6], first_time)


@pytest.mark.parametrize("source_failed", [False, True])
def test_a_first_parity_that_is_added_later_may_come_from_a_second_read_too(source_failed):
    play = Play({node: blocks[:2] for node, blocks in WANTED.items()})
    assert play.settle(first_time=True) == {"read": 6}
    play.wanted = WANTED
    if source_failed:
        play.holdings.avoid_source(play.now)
    assert [told.may_reread for told in play.step()] == [not source_failed] * 3


@pytest.mark.parametrize("by_master", [False, True])
def test_a_first_fill_depends_on_the_workers_only_where_they_read(by_master):
    play = Play(source_gives_all=by_master)
    holdings = play.holdings
    assert (holdings.stranded([]), holdings.stranded(["a"])) == (not by_master, False)
    holdings.adopt("b", {2: 1}, may_mix=False)
    assert holdings.holds("b", frozenset({2})) == by_master
    [told] = play.step("a", first_time=True)
    assert not holdings.stranded([])
    assert [holdings.lose_reads(told) for _ in range(2)] == ([0, 0] if by_master else [1, 2])


def test_a_replacement_reads_only_the_lost_rows():
    play = filled()
    play.holdings.reset("b")
    assert play.settle() == {"read": 2, "mix": 1}


def test_lost_rows_are_mixed_while_the_source_is_in_doubt():
    play = filled()
    play.holdings.reset("b")
    play.holdings.avoid_source(play.now)
    assert play.settle() == {"mix": 3}
    play.holdings.reset("b")
    play.holdings.reset("c")
    assert play.step()[0].reads


def test_others_read_for_an_absent_worker_and_keep_its_rows_until_it_has_them():
    play = Play()
    assert play.settle("ac", first_time=True) == {"read": 6, "mix": 2}
    assert {2, 3} <= {*play.held()["a"], *play.held()["c"]}
    assert play.settle() == {"copy": 2, "mix": 1}
    assert play.held() == WANTED


def test_rows_that_were_read_for_a_worker_that_stalled_with_them_are_read_only_once_more():
    play = Play()
    for told in play.step(first_time=True):
        play.noted.update(told.reads)
        play.holdings.finish(told, dict.fromkeys(told.new, 1))
    assert play.settle("ac", first_time=True) == {"read": 2, "mix": 2}
    assert play.settle() == {"mix": 1}
    assert play.held() == WANTED


def test_each_block_is_probed_once_by_a_worker_that_answers():
    holdings, options = filled().holdings, {"may_mix": True, "first_time": False}
    told = holdings.next(WANTED, WANTED, ["a", "b"], 0.0, **options, unprobed={1, 2, 3, 4})
    assert {request.node: request.probes for request in told} == {"a": [1], "b": [2, 3]}
    told = holdings.next(WANTED, WANTED, list("abc"), 0.0, **options, unprobed={1, 2, 3, 4})
    assert {request.node: request.probes for request in told} == {"c": [4]}


def test_a_copy_is_taken_from_the_worker_that_reads_the_block():
    play = Play({"a": (0, 1, 2, 3, 4, 5), "b": (3, 4, 5, 0, 1, 2)})
    assert play.settle("ab", first_time=True) == {"read": 6, "copy": 6}


def test_a_master_that_encodes_sends_every_block_and_opens_an_empty_shard():
    play = Play(WANTED | {"d": ()}, source_gives_all=True)
    assert play.settle("abcd", first_time=True) == {"read": 9}
    assert play.holdings.holds("d", frozenset())


def test_a_distrusted_worker_rests_for_longer_each_time_and_its_old_news_is_void():
    play = filled()
    for offence in range(3):
        play.holdings.distrust("a", play.now)
        play.now += 0.04 * 2**offence
        assert play.step() == []
        play.now += 0.02 * 2**offence
        (told,) = play.step()
    play.holdings.distrust("a", play.now)
    assert not play.holdings.finish(told, {0: 1, 1: 1})
    assert not play.holdings.holds("a", frozenset())


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(st.lists(st.permutations(range(9)), max_size=5))
def test_a_new_plan_is_reached_by_copies_alone(orders):
    play = filled()
    for order in orders:
        play.wanted = {node: tuple(sorted(order[i::3])) for i, node in enumerate("abc")}
        assert play.settle().keys() <= {"copy"}
        assert play.held() == play.wanted
