import pytest

from vulcan.machine.demand import Demand, allocate


def test_demand_halves_in_ten_minutes_and_is_forgotten_after_an_hour():
    demand = Demand()
    for _ in range(8):
        demand.add(1000)
    assert demand.now(1600) == pytest.approx(4)
    assert demand.now(1000 + 3601) == 0


def test_busier_kinds_get_more_machines():
    assert allocate({"idle": (0, 1), "rare": (0.2, 1), "some": (5, 1), "busy": (900, 1)}, 100) == {
        "idle": 0,
        "rare": 1,
        "some": 2,
        "busy": 4,
    }


def test_the_budget_is_shared_in_turns_and_never_exceeded():
    assert allocate({"busy": (900, 40), "rare": (1, 40), "huge": (50, 500)}, 130) == {"busy": 2, "rare": 1, "huge": 0}
