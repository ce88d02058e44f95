"""Warnings of held readings and of lags, and the refusal of a delay that is too long."""

import tomllib

import numpy as np
import pytest

from qnnobs import InputError, Log, Model
from qnnobs.runtime.policy.variances import Variances
from qnnobs.trainer.logs.loading import load_all
from qnnobs.trainer.replay import dataset
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.review.diagnosis.held_readings import about_held_readings, hold_length
from qnnobs.trainer.review.diagnosis.lags import _lag, about_lags, check_delays

ROWS, DT = np.arange(2000), 0.02
NOISE = np.random.default_rng(0).normal(size=(2, len(ROWS)))
ACC = np.sin(0.05 * ROWS) + np.sin(0.13 * ROWS)
VEL = DT * (np.cumsum(ACC) - ACC)
POS = DT * (np.cumsum(VEL + ACC * DT / 2) - VEL - ACC * DT / 2)
GPS = POS + 0.005 * NOISE[0]


def cart(**settings):
    equations = {"derivatives": {"pos": "vel", "vel": "acc"}, "measurements": {"gps": "pos"}}
    return Model(dt=DT, inputs=["acc"], **equations, **settings)


def data_of(model, gps, **references):
    return dataset.build(model, load_all(Log(ACC + 0.02 * NOISE[1], gps, references), model))


def filtered(model, late, **references):
    """A filter with the true noise, and logs in which the fix is so many rows late."""
    variances = Variances(*map(np.array, ([0.0, 0.0], [0.02**2], [0.005**2], [1.0, 1.0])))
    return Varying(model, variances), data_of(model, GPS[(ROWS - late).clip(0)], **references)


@pytest.mark.parametrize(
    ("readings", "rows"),
    [
        (GPS[ROWS // 20 * 20], 20),
        (GPS[ROWS // 2 * 2], 2),
        (GPS[(ROWS // 7.3 * 7.3).astype(int)], 7),
        (GPS, 0),
        (np.round(0.3 * NOISE[0]), 0),  # an encoder that flickers at rest
        (np.round(ROWS / 20), 0),  # or crawls
        (np.round(30 * np.sin(ROWS / 100).clip(0)), 0),  # or stops and starts
    ],
)
def test_only_a_steady_hold_counts(readings, rows):
    assert hold_length(readings) == rows


@pytest.mark.parametrize(
    ("signals", "line"),
    [({}, 'gps = "fresh(gps)"'), ({"gps": "1e3*e"}, 'gps = "1e3*fresh(e)"')],
)
def test_the_warning_of_held_readings_gives_a_line_that_works(signals, line):
    model = cart(signals=signals)
    (warning,) = about_held_readings(model, data_of(model, GPS[ROWS // 20 * 20]))
    assert f"Add {line} under [signals]" in warning
    assert cart(signals=tomllib.loads(line)).formulas["gps"].fresh


@pytest.mark.parametrize(("against", "references"), [("inputs", {}), ("references", {"pos": POS})])
def test_a_lag_is_found_and_none_is_imagined(against, references):
    model = cart()
    (warning,) = about_lags(model, *filtered(model, 11, **references))
    assert f"against the {against}. Add [delays]" in warning
    assert "gps = 0.22" in warning
    assert not list(about_lags(model, *filtered(model, 0, **references)))


def test_a_fit_that_gains_from_any_long_shift_shows_no_lag():
    data, noise = data_of(cart(), GPS), NOISE[:1, :, None]
    assert _lag(lambda shift: noise * (1 + abs(shift - 21) / 21), data)[1] == 21
    assert _lag(lambda shift: noise * (1 + max(21 - shift, 0) / 21), data)[1] == 0


def test_a_delay_within_which_the_inputs_change_is_refused():
    short, long = cart(delays={"gps": 5 * DT}), cart(delays={"gps": 100 * DT})
    check_delays(short, *filtered(short, 5))
    with pytest.raises(InputError, match=r"2 s is too long.*the inputs change"):
        check_delays(long, *filtered(long, 100))
