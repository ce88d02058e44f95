"""Simulated logs as a logger would write them, one for each template, with the truth beside."""

import numpy as np
from scipy.signal import lfilter

from tests.support import swing


def wander(rng, rows, pole):
    """Smooth noise of unit size."""
    values = lfilter([1], np.poly([pole, pole]), rng.normal(size=rows))
    return values / values.std()


def integral(rate, dt):
    return lfilter([0, dt], [1, -1], rate)


def pendulum(rng):
    log = swing(500, references=["angle"], amplitude=1, seed=int(rng.integers(99)))
    return 0.1, {"torque": log.u[:, 0], "gyro": log.y[:, 0]}, {"angle": log.references["angle"]}


def tilt(rng, rows=3000):
    """It turns right over, and the accelerometer also feels the rig's own motion."""
    rate = 2 * wander(rng, rows, 0.97)
    angle, shaking = integral(rate, 0.01), 0.5 * np.array([wander(rng, rows, 0.6) for _ in "xy"])
    ax, ay = 9.81 * np.array([np.cos(angle), -np.sin(angle)]) + shaking
    return (
        0.01,
        {"gz": rate + 0.02 + 0.01 * rng.normal(size=rows), "ax": ax, "ay": ay},
        {"angle": angle},
    )


def motor(rng, rows=3000):
    """Its gain is 24 and its tau 0.08, under a wandering load."""
    volts, dt, pole = np.repeat(rng.uniform(0, 6, rows // 100), 100), 0.002, np.exp(-0.002 / 0.08)
    speed = lfilter([0, 1 - pole], [1, -pole], 24 * volts - 3 * wander(rng, rows, 0.98))
    angle = np.append(0, np.cumsum(speed[1:] + speed[:-1]) * dt / 2)
    return (
        dt,
        {"volts": volts, "counts": np.floor(angle / (2 * np.pi) * 4096) % 4096},
        {"speed": speed},
    )


def altitude(rng, rows=3000):
    height = 30 + 2 * lfilter([0.03], [1, -0.97], wander(rng, rows, 0.98))
    climb = np.gradient(height, 0.02)
    az = np.append(np.diff(climb), 0) / 0.02 + 9.81 + 0.1 + 0.1 * rng.normal(size=rows)
    pressure = 101325 * (1 - (height + 0.2 * rng.normal(size=rows)) / 44330) ** (1 / 0.1903)
    return 0.02, {"az": az, "pressure": pressure}, {"climb": climb}


def thermal(rng, rows=2000):
    """It rises by 70 with a tau of 120, in a room at 20."""
    heater, block, probe = np.repeat(rng.random(rows // 100), 100), [20.0], [20.0]
    for power in np.repeat(heater, 10):
        probe.append(probe[-1] + 0.1 * (block[-1] - probe[-1]) / 15)
        block.append(block[-1] + 0.1 * (20 + 70 * power - block[-1]) / 120)
    measured = np.array(probe[:-1:10]) + 0.05 * rng.normal(size=rows)
    return 1, {"heater": heater, "temperature": measured}, {"block": np.array(block[:-1:10])}


def servo(rng, rows=1500):
    """A noisy tachometer with an offset, and an encoder that is there for this log only."""
    volts = np.repeat(rng.uniform(0, 6, rows // 25), 25)
    speed = lfilter([0, 0.1], [1, -0.9], 24 * volts + 4 * rng.normal(size=rows))
    tach, encoder = 0.3 + 0.02 * speed + 0.1 * rng.normal(size=rows), speed.round(1)
    return 0.01, {"volts": volts, "tach": tach, "encoder": encoder}, {"speed": speed}


def write(path, rig, seed=0):
    """Returns the truth, which the file has too, in columns named true_ and the state."""
    dt, columns, truth = rig(np.random.default_rng(seed))
    columns |= {f"true_{state}": values for state, values in truth.items()}
    table = np.column_stack([*columns.values()])
    table = np.column_stack([dt * np.arange(len(table)), table])
    np.savetxt(path, table, "%.10g", ",", header=",".join(["time", *columns]), comments="")
    return truth
