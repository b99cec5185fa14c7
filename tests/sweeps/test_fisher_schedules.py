import pytest

from popdesign import InputError
from popdesign.sweeps.kinds.fisher import FisherKind


@pytest.mark.parametrize(
    ("settings", "cell", "message"),
    [
        ({"schedule": "equal"}, {"t1": 0.5}, "both a schedule and t1"),
        ({}, {"t1": 0.2, "t3": 0.5}, "not all given"),
    ],
)
def test_times_are_given_once_and_in_full(settings, cell, message):
    with pytest.raises(InputError, match=message):
        FisherKind(**settings).schedule_of(cell)


def test_a_schedule_is_not_empty():
    with pytest.raises(ValueError, match="the schedule is empty"):
        FisherKind(schedule=[])
