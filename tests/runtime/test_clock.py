from rayshard.runtime.clock import Deadline


def test_only_a_suspension_puts_a_deadline_off():
    deadline = Deadline(5.0, now=100.0)
    assert [deadline.skip_suspension(now) for now in (100.5, 101.5, 110.5, 111.0)] == [0, 0, 9, 0]
    assert deadline.at == 114.0
