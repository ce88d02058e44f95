"""Write a simulated log to try a guide or a template on.

    python examples/make_log.py RIG FILE [SEED]

The columns are those that a logger would have. The true states follow, as true_STATE.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation


def wander(rng, rows, pole):
    """Smooth noise of unit size."""
    values = lfilter([1], np.poly([pole, pole]), rng.normal(size=rows))
    return values / values.std()


def integral(rate, dt):
    return lfilter([0, dt], [1, -1], rate)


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


def drive(rng, rows=3000):
    """A motor with R = 2, k = 400 and c = 5. Ten times, its current is read off a meter."""
    volts = np.repeat(rng.uniform(-6, 6, rows // 50), 50)
    current = lfilter([0, (1 - np.exp(-0.1)) / 2], [1, -np.exp(-0.1)], volts)
    torque = 200 * (current + np.roll(current, -1)) + rng.normal(0, 20, rows)
    tach = rng.normal(lfilter([0, 0.002], [1, -np.exp(-0.01)], torque), 0.5)
    meter = np.where(np.arange(rows) % (rows // 10) == 40, rng.normal(current, 0.02), np.nan)
    return 0.002, {"volts": volts, "tach": tach, "meter": meter}, {"current": current}


def rover(rng, rows=2400):
    """A fix each second with 0.8 m of noise, but for half a minute under trees."""
    v, w = 1 + 0.2 * wander(rng, rows, 0.98), 0.15 * wander(rng, rows, 0.96)
    heading = rng.uniform(-np.pi, np.pi) + integral(w, 0.1)
    x, y = (integral(v * along(heading + 0.05 * w), 0.1) for along in (np.cos, np.sin))
    k = np.arange(rows)
    absent = np.where((k % 10 > 0) | (abs(k - 1350) < 150), np.nan, 0)
    columns = {"v": rng.normal(v, 0.05), "w": rng.normal(w, 0.03)}
    columns |= {"gps_x": rng.normal(x, 0.8) + absent, "gps_y": rng.normal(y, 0.8) + absent}
    return 0.1, columns, {"x": x, "y": y, "heading": heading}


def attitude(rng, rows=3000):
    """It is turned every way by hand, and the accelerometer also feels that hand."""
    rates, shaking = (
        np.column_stack([wander(rng, rows, pole) for _ in "xyz"]) for pole in (0.98, 0.7)
    )
    up = [np.array([0, 0, 1.0])]
    for turn in Rotation.from_rotvec(-0.01 * rates[:-1]).as_matrix():
        up.append(turn @ up[-1])
    up = np.array(up)
    gyros, forces = rng.normal(rates + rng.normal(0, 0.02, 3), 0.005), 9.81 * up + 0.6 * shaking
    columns = dict(zip(("gx", "gy", "gz", "ax", "ay", "az"), (*gyros.T, *forces.T), strict=True))
    return 0.01, columns, dict(zip(("up_x", "up_y", "up_z"), up.T, strict=True))


def navigator(rng, rows=2000):
    """A drone that weaves about. Its fix, five a second, is ten times worse for 8 s."""
    t, k = 0.02 * np.arange(rows + 1), np.arange(rows)

    def waves(sizes):
        rates, phases = rng.uniform([[0.3], [0]], [[1.2], [7]], (2, 3))
        return sizes * (np.sin(np.outer(t, rates) + phases) - np.sin(phases))

    speed, turned = waves([3, 3, 0.5]), Rotation.from_euler("ZYX", waves([0.8, 0.2, 0.2]))
    place = lfilter([0, 0.01], [1, -1], speed[1:] + speed[:-1], axis=0)
    spin = (turned[:-1].inv() * turned[1:]).as_rotvec() / 0.02
    midway = turned[:-1] * Rotation.from_rotvec(0.01 * spin)
    force = midway.inv().apply(np.diff(speed, axis=0) / 0.02 + [0, 0, 9.81])
    imu = rng.normal(spin + 0.004, 0.003), rng.normal(force - 0.05, 0.05)
    hacc = np.where(k % 10, np.nan, np.where(abs(k - 1200) < 200, 3, 0.3))
    east, north, up = (place + hacc[:, None] * rng.normal(size=place.shape)).T
    columns = dict(zip(("gx", "gy", "gz", "ax", "ay", "az"), np.hstack(imu).T, strict=True))
    columns |= {"lat": 52.25 + north / 111_272, "lon": 4.5 + east / 68_295, "alt": 12 + up}
    return 0.02, columns | {"hacc": hacc}, dict(zip("xyz", place.T, strict=True))


def battery(rng, rows=4000):
    """A 2.5 Ah cell with two RC pairs, where the template has one, and a biased current sensor."""
    current = np.repeat(rng.uniform(-4.5, 1.1, rows // 20), 20)
    soc = 0.95 + integral(current, 1) / 9000
    voltage = np.interp(soc, [0, 0.05, 0.2, 0.5, 0.8, 1], [3.0, 3.3, 3.5, 3.7, 3.95, 4.2])
    for ohms, pole in ((0.025, np.exp(-1 / 25)), (0.005, np.exp(-1 / 200))):
        voltage += lfilter([0, ohms * (1 - pole)], [1, -pole], current)
    columns = {"current": rng.normal(current + rng.choice([-0.1, 0.1]), 0.02)}
    return 1, columns | {"voltage": rng.normal(voltage + 0.04 * current, 0.002)}, {"soc": soc}


def pmsm(rng, rows=1000):
    """A brushless motor whose resistance and flux are a tenth above the template's guesses."""
    current, speed, angle, found = 0j, 400.0, rng.uniform(-np.pi, np.pi), []
    for size in np.repeat(rng.uniform([3, -1], [6, 1], (rows // 50, 2)) @ [1, 1j], 50):
        volts = size * 1j * np.exp(1j * angle)
        found.append((volts, current, speed, angle))
        for _ in range(20):
            axis = 1j * np.exp(1j * angle)
            change = (volts - 0.44 * current - 0.011 * speed * axis) / 0.0006
            speed += 1e-5 * 24 * 0.011 * (current / axis).real / 1e-4
            current, angle = current + 1e-5 * change, angle + 1e-5 * speed
    volts, current, speed, angle = np.transpose(found)
    ia, ib = rng.normal([current.real, current.imag], 0.02)
    columns = {"ua": volts.real, "ub": volts.imag, "ia": ia, "ib": ib}
    return 0.0002, columns, {"speed": speed.real, "angle": angle.real}


SIMPLE = (tilt, motor, altitude, thermal, servo, drive)
RIGS = {rig.__name__: rig for rig in (*SIMPLE, rover, attitude, navigator, battery, pmsm)}


def write(path, rig, seed=0):
    """Returns the truth, which the file has too, in columns named true_ and the state."""
    dt, columns, truth = rig(np.random.default_rng(seed))
    columns |= {f"true_{state}": values for state, values in truth.items()}
    table = np.column_stack([*columns.values()])
    table = np.column_stack([dt * np.arange(len(table)), table])
    lines = (",".join(f"{cell:.10g}" for cell in row).replace("nan", "") for row in table)
    Path(path).write_text("\n".join([",".join(["time", *columns]), *lines, ""]))
    return truth


if __name__ == "__main__":
    match sys.argv[1:]:
        case [name, path, *seed] if name in RIGS and len(seed) < 2:
            write(path, RIGS[name], *map(int, seed))
        case _:
            raise SystemExit(f"{__doc__}RIG is one of: {', '.join(RIGS)}")
