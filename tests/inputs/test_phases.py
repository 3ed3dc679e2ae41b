"""Phases of dates, against pandas."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxshape.inputs._phases import phase_text, phases


@pytest.mark.parametrize("zone", [None, "America/New_York", "Australia/Lord_Howe"])
def test_phases_follow_the_local_calendar_and_clock(rng, zone):
    seconds = rng.integers(-2e9, 5e9, 3000).astype(float)
    local = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone)
    day = (local.hour * 3600 + local.minute * 60 + local.second) / 86400
    assert_allclose(phases(seconds, "day", zone), day, atol=1e-9)
    assert_allclose(phases(seconds, "week", zone), (local.day_of_week + day) / 7, atol=1e-9)
    days = local.day_of_year - 1 + day - (local.is_leap_year & (local.month > 2))
    days = np.where(local.is_leap_year & (local.month == 2) & (days > 58), 29 + days / 2, days)
    assert_allclose(phases(seconds, "year", zone), days / 365, atol=1e-9)


def test_the_first_of_a_month_has_one_phase_in_every_year():
    firsts = pd.date_range("1890-01-01", "2110-12-01", freq="MS").as_unit("s").asi8.astype(float)
    assert len(np.unique(phases(firsts, "year", None))) == 12
    turns = jax.jit(lambda t: phases(t, "year", None))(firsts) - phases(firsts, "year", None)
    assert_allclose(turns, turns.round(), atol=1e-12)
    with pytest.raises(TypeError, match="Europe/Paris needs dates"):
        jax.jit(lambda t: phases(t, "day", "Europe/Paris"))(firsts)


def test_a_phase_is_written_as_a_person_would_say_it():
    texts = [phase_text(0.25, period) for period in ("year", "week", "day", 12.0)]
    assert texts == ["2 Apr", "Tue 18:00", "06:00", "3"]
