"""The pool's decisions, with no Ray and a clock that the test winds."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from rayshard.model.scenario import Pin
from rayshard.runtime.driver.placement import Machine
from rayshard.runtime.driver.pool.roster import Inspect, Roster, SetCpus, Start, Stop
from rayshard.runtime.settings import ClusterSettings

HEAD = Machine("h", "10.0.0.1", local=True, cpuless=True)
A, B, C = (Machine(name, f"10.0.0.{n}", 8, free_cpus=8) for n, name in enumerate("abc", start=2))


def running(*homes, machines=None, follows=False, **settings):
    placement = {f"w{number}": home for number, home in enumerate(homes, start=1)}
    pins = None if follows else dict.fromkeys(placement, Pin())
    machines = machines or list({HEAD: None, **dict.fromkeys(homes)})
    roster = Roster(placement, pins, machines, ClusterSettings(**settings))
    assert [start.machine for start in settle(roster, in_use=False)] == list(homes)
    return roster


def settle(roster, machines=None, in_use=True, needed=()):
    """One decision, in which every worker that is started comes up."""
    if machines:
        roster.surveyed(machines)
    instructions = roster.decide(in_use, needed)
    for instruction in instructions:
        if isinstance(instruction, Start):
            roster.answered(instruction.name)
    return instructions


def wait(roster, seconds):
    instructions = []
    for _ in range(seconds):
        roster.advance(1)
        instructions += roster.decide(in_use=True)
    return instructions


def draining(machine):
    return replace(machine, draining=True)


def test_a_dead_worker_is_replaced_in_place_and_counted_on_until_that_fails(caplog):
    roster = running(A, B)
    assert roster.failed("w1", "killed") == [Stop("w1")]
    assert roster.decide(in_use=True) == [Start("w1", A, 8)]
    assert roster.team().workers == ["w1", "w2"]
    assert "Worker w1 died. Starting another" in caplog.text
    roster.failed("w1", "no module")
    assert roster.team().workers == ["w2"]
    assert roster.decide(in_use=True) == []
    assert wait(roster, 1) == [Start("w1", A, 8)]
    assert wait(roster, 90) == [Stop("w1")]
    assert "w1 does not start on 10.0.0.2: It was not up after 90 s" in caplog.text


def test_a_replacement_divides_the_cores_of_the_machine_that_it_comes_to():
    roster = running(A, B)
    assert settle(roster, [HEAD, B]) == [Stop("w1"), Start("w1", B, 4, 2), SetCpus("w2", 4, 2)]
    assert roster.team().most_tolerated == 0


def test_speeds_follow_each_workers_cores():
    small = replace(A, cpus=2)
    assert running(small, B, C, C).team().speeds == {"w1": 1, "w2": 4, "w3": 2, "w4": 2}
    assert running(small, B, cpus_per_worker=2).team().speeds == {}


def test_a_worker_is_frozen_only_if_it_is_silent_and_does_not_run():
    roster = running(A, B)
    roster.asked("w1")
    for cpu_time_s in (1.0, 1.01, 26.0):
        assert wait(roster, 25) == [Inspect("w1")]
        assert roster.inspected("w1", cpu_time_s) == []
    assert wait(roster, 25) == [Inspect("w1")]
    assert roster.inspected("w1", 26.0) == [Stop("w1", frozen=True)]
    assert roster.decide(in_use=True) == [Start("w1", A, 8)]


def test_an_answer_clears_a_worker_and_a_suspended_program_counts_no_time():
    roster = running(A, B)
    roster.asked("w1")
    assert wait(roster, 25) == [Inspect("w1")]
    roster.inspected("w1", 1.0)
    roster.advance(3600)
    assert roster.decide(in_use=True) == []
    roster.answered("w1")
    assert roster.inspected("w1", 1.0) == []
    assert wait(roster, 100) == []


def test_a_new_machine_is_taken_only_while_an_operator_is_open():
    roster = running(A, follows=True)
    assert settle(roster, [HEAD, A, B], in_use=False) == []
    assert roster.held_back
    assert roster.decide(in_use=True) == [Start("w2", B, 8)]
    assert roster.arriving and roster.team().workers == ["w1"]
    roster.answered("w2")
    assert roster.team().domains == {"w1": "a", "w2": "b"}
    assert not (roster.arriving or roster.held_back)


def test_nor_is_one_taken_for_a_replacement():
    roster = running(A, B)
    assert settle(roster, [HEAD, B, C], in_use=False) == [Stop("w1")]
    assert settle(roster) == [Start("w1", C, 8)]


@pytest.mark.parametrize("follows", [True, False])
def test_a_draining_machine_is_released_once_its_share_has_moved(follows, caplog):
    roster = running(A, B, C, follows=follows)
    assert settle(roster, [HEAD, draining(A), B, C], needed={"w1"}) == []
    assert (roster.team().workers, roster.leaving()) == (["w2", "w3"], {"w1"})
    elsewhere = [] if follows else [Start("w1", B, 4, 2), SetCpus("w2", 4, 2)]
    assert settle(roster) == [Stop("w1"), *elsewhere]
    assert not caplog.records


def test_the_last_machine_is_released_only_without_an_operator():
    roster = running(A, follows=True)
    assert settle(roster, [HEAD, draining(A)]) == []
    assert settle(roster, in_use=False) == [Stop("w1")]


@pytest.mark.parametrize("follows", [True, False])
def test_a_head_without_cpus_computes_only_while_there_is_no_other_machine(follows):
    roster = running(HEAD, HEAD, follows=follows)
    assert settle(roster) == []
    assert settle(roster, [HEAD, A, B], in_use=False) == [] and roster.held_back
    for _ in range(3):
        settle(roster, [HEAD, A, B], needed=roster.team().workers)
        assert roster.team().workers
    assert sorted(machine.node_id for machine in roster.placement.values()) == ["a", "b"]
    assert roster.team().most_tolerated == 1


def test_workers_that_reserve_cpus_wait_for_a_machine_with_room():
    roster = running(A, B, cpus_per_worker=6)
    full = replace(B, free_cpus=2)
    assert settle(roster, [HEAD, full]) == [Stop("w1")]
    assert (roster.missing, roster.team().workers) == (1, ["w2"])
    assert settle(roster, [HEAD, full, C]) == [Start("w1", C, 6)]
    assert roster.missing == 0


@pytest.mark.parametrize("follows", [True, False])
@pytest.mark.parametrize("seed", range(10))
def test_under_random_events_instructions_are_consistent_and_no_machine_is_oversubscribed(
    follows, seed
):
    rng, machines = random.Random(seed), [HEAD, A, B, C]
    roster = running(A, B, C, follows=follows)
    actors = {name: (machine, 8) for name, machine in roster.placement.items()}
    up = set(actors)
    for step in range(200):
        instructions, event = [], rng.choice(["join", "lose", "drain", "die", "start", "start"])
        if event == "join":
            machines.append(Machine(f"m{step}", f"10.0.1.{step}", rng.choice([2, 8])))
        elif event in ("lose", "drain") and len(machines) > 1:
            machine = machines.pop(rng.randrange(1, len(machines)))
            machines += [draining(machine)] * (event == "drain")
        elif event == "die" and actors:
            instructions += roster.failed(rng.choice(sorted(actors)), "killed")
        elif event == "start":
            for name in actors:
                roster.answered(name)
            up = set(actors)
        roster.advance(1)
        roster.surveyed(machines)
        needed = [name for name in up if rng.random() < 0.5]
        for instruction in instructions + roster.decide(rng.random() < 0.8, needed):
            match instruction:
                case Start(name, machine, cpus):
                    assert name not in actors and machine in machines and not machine.draining
                    actors[name] = machine, cpus
                case Stop(name):
                    del actors[name]
                    up.discard(name)
                case SetCpus(name, cpus):
                    actors[name] = actors[name][0], cpus
        used = Counter()
        for name in up:
            used[actors[name][0]] += actors[name][1]
        assert all(cpus <= machine.cpus + 1e-9 for machine, cpus in used.items())
        assert all(roster.placement[name] == machine for name, (machine, _) in actors.items())
