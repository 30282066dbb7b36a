import pytest

from monitor.settings.durations import seconds_of
from monitor.settings.load import load
from monitor.settings.schema import Settings


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("89.39ms", 0.08939),
        (" 89.39 MS ", 0.08939),
        ("89.38955 msec", 0.08938955),
        ("64us", 64e-6),
        ("64\N{MICRO SIGN}s", 64e-6),
        ("64\N{NO-BREAK SPACE}\N{GREEK SMALL LETTER MU}s", 64e-6),
        ("1.3s", 1.3),
        ("2 seconds", 2.0),
        ("1e-3", 0.001),
        (".5E3ns", 5e-7),
    ],
)
def test_a_time_with_a_unit_is_exactly_that_in_seconds(text, seconds):
    assert seconds_of(text) == seconds


@pytest.mark.parametrize("text", ["", "ms", "89,39ms", "11.2Hz", "5m", "nan", "inf", "1e999s"])
def test_anything_else_is_refused_with_an_example(text):
    with pytest.raises(ValueError, match=r"89\.39ms"):
        seconds_of(text)


def test_the_period_of_the_settings_may_have_a_unit(tmp_path):
    (path := tmp_path / "vela.yaml").write_text("pulsar:\n  period: 89.39 ms\n")
    assert load(Settings, path).pulsar.period == 0.08939
    assert load(Settings, None, ["pulsar.period=89390us"]).pulsar.period == 0.08939
