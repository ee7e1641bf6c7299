import threading

import pytest

from gpumatch.io.read_ahead import ReadAhead


def test_the_next_frame_is_read_before_it_is_asked_for_in_either_direction():
    changed = threading.Condition()
    calls = []

    def read(index):
        with changed:
            calls.append(index)
            changed.notify()
        return -index

    with ReadAhead(read, 5) as frames:
        for index, total in (0, 2), (1, 3), (2, 4), (3, 5), (4, 5), (2, 7), (1, 8):
            assert frames(index) == -index
            with changed:
                assert changed.wait_for(lambda total=total: len(calls) == total, timeout=30)
    assert calls == [0, 1, 2, 3, 4, 2, 1, 0]


def test_a_bad_frame_fails_only_when_it_is_asked_for():
    with ReadAhead(lambda index: 1 / (index - 1), 3) as frames:
        assert frames(0) == -1
        with pytest.raises(ZeroDivisionError):
            frames(1)
