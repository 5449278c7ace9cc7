import pytest

from drivers.problems import InputError
from runtime.site.adjust import Change, adjusted, surviving
from tests.support.sites import document, site_of

SITE = site_of(document(cv={"y": {"limits": [10, 30]}}, mv={"u": {"limits": [20, 80], "engineer_limits": [0, 100]}}))


def test_changes_apply_to_a_copy():
    loop = adjusted(SITE, "unit", {"u.low": 85, "u.high": 95, "y.target": 12, "y.weight": 3, "blind_for": "2min"})
    assert (loop.mv["u"].limits, loop.cv["y"].target, loop.cv["y"].weight, loop.blind_time) == ((85, 95), 12, 3, 120)
    assert SITE.loops["unit"].mv["u"].limits == (20, 80)


def test_a_narrowed_limit_can_be_widened_again_as_far_as_the_file_had_it():
    assert adjusted(SITE, "unit", {"y.high": 30}).cv["y"].limits == (10, 30)


def test_with_no_limits_the_valid_range_bounds_a_target():
    site = site_of(document())
    assert adjusted(site, "unit", {"y.low": 5}).cv["y"].limits == (5, float("inf"))
    with pytest.raises(InputError, match="outside -1000 to 1000"):
        adjusted(site, "unit", {"y.target": 1001})


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("y.target", 31, "outside 10 to 30"),
        ("y.high", 31, "widen engineer_limits"),
        ("u.low", 90, r"low limit \(90\) would be above"),
        ("y.target", float("nan"), "not a number"),
        ("y.target", "12", "not a number"),
        ("y.weight", -1, "greater than or equal to 0"),
        ("u.max_move", 0, "greater than 0"),
        ("blind_for", 60, "not a duration"),
        ("y.traget", 12, 'did you mean "target"'),
        ("u.write", 12, "cannot be set while running"),
        ("scan", "1s", "cannot be set while running"),
        ("x.target", 12, 'no variable "x"'),
        ("y", 12, "say what to set"),
    ],
)
def test_bad_changes_are_refused(path, value, message):
    with pytest.raises(InputError, match=message):
        adjusted(SITE, "unit", {path: value})


def test_an_edit_to_the_file_wins_over_a_stored_change():
    stored = {
        "u.low": Change(85, 20),
        "u.high": Change(95, 80),
        "y.target": Change(25, 19),  # the file said 19 then, and says 20 now
        "y.high": Change(35, 30),  # no longer within engineer_limits
        "gone.target": Change(1, 2),
    }
    kept, dropped = surviving(SITE, "unit", stored)
    assert kept == {"u.low": 85, "u.high": 95}
    assert dropped.keys() == {"y.target", "y.high", "gone.target"}
    assert "20 wins over 25" in dropped["y.target"]
