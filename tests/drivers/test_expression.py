import math
import random

import pytest

from drivers.expression import parse_expression
from drivers.reading import Quality, Reading

VALUES = {"FI-1": 30.0, "b": 4.0, "P1.RUN": 1.0, "zero": 0.0}
READINGS = {name: Reading(value, Quality.GOOD, 0) for name, value in VALUES.items()}


def reading(text, **changed):
    return parse_expression(text).reading("T", {**READINGS, **changed}, 0)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("'FI-1' / b + 2 ** -1", 8.0),
        ("P1.RUN and 'FI-1' > 20", 1),
        ("not P1.RUN or 20 < 'FI-1' <= 25", 0),
        ("max(b, 1, -3) - abs(-b) * sqrt(b)", -4),
        ("b / zero if zero != 0 else\n  -1", -1),
    ],
)
def test_values(text, value):
    assert reading(text).good == value


def test_quality_is_the_worst_of_its_tags():
    uncertain, bad = (Reading(1.0, quality, 0, f"b is {quality}") for quality in (Quality.UNCERTAIN, Quality.BAD))
    assert reading("b + 1", b=uncertain)[:2] == (2, "uncertain")
    assert reading("P1.RUN or b", b=bad).reason == "b is bad, so T is bad"
    assert reading("zero + b", b=uncertain, zero=bad).quality == "bad"


@pytest.mark.parametrize(
    "text", ["b / zero", "sqrt(-b)", "log(zero)", "9 ** 9 ** 9 ** 9", "(-b) ** 0.5", "1e299 * 1e299 > 0"]
)
def test_arithmetic_faults_are_bad_quality(text):
    assert "cannot be worked out" in reading(text).reason


@pytest.mark.parametrize(
    "text",
    [
        "open('x')",
        "b[0]",
        "(1).real",
        "lambda: 1",
        "b = 1",
        "[b]",
        "min(b)",
        "b is b",
        "f'{b}'",
        "1j",
        "",
        "-" * 999 + "b",
        "b+" * 600 + "b",
        5,
    ],
)
def test_nothing_else_is_an_expression(text):
    with pytest.raises(ValueError, match=r"expression|nested"):
        parse_expression(text)


@pytest.mark.parametrize("seed", range(3))
def test_any_text_is_refused_or_gives_a_reading(seed):
    chance, accepted = random.Random(seed), 0
    words = ["b", "zero", "1e200", "2", "(", ")", "+", "-", "/", "**", "<", "and", "not", "sqrt(", ",", "P1.RUN", "\0"]
    for _ in range(5000):
        try:
            result = reading(" ".join(chance.choices(words, k=chance.randint(1, 6))))
        except ValueError:
            continue
        accepted += 1
        assert math.isfinite(result.value) == (result.quality == "good")
    assert accepted > 200
