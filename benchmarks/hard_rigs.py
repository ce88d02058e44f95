"""Seeded rigs with the faults of real ones, each as `Physics` with its true filter.

Their sensors' errors last, their parameters trade off, or they start where no filter can know it.
The true filter has a state for each lasting error, so no model without those can quite match it.
"""

import numpy as np
from scipy.linalg import expm

import qnnobs
from benchmarks.mobile_rigs import Physics, robot_model, wander


def _lasting(rng, sizes, rows):
    """Poles and driving deviations, for errors of these sizes that last within a range of rows."""
    poles = 1 - 1 / np.exp(rng.uniform(*np.log(rows), len(sizes)))
    return poles, sizes * np.sqrt(1 - poles**2)


def _guessed(rng, off, **truth):
    return {name: value * off ** rng.uniform(-1, 1) for name, value in truth.items()}


def _held(rng, rows, hold):
    return np.repeat(rng.uniform(-1, 1, rows // hold + 1), hold)[:rows, None]


def beacons(rng):
    """A target that swerves unseen among four to six beacons, whose ranges have lasting errors."""
    count, dt, white = rng.integers(4, 7), 0.05, 10 ** rng.uniform(-1.7, -1.2)
    places = 6 * np.exp(2j * np.pi * (np.arange(count) + rng.uniform(0, 0.5, count)) / count)
    offset, sizes = rng.uniform(0.1, 0.3), white * rng.uniform(1, 3) * rng.uniform(0.7, 1.4, count)
    poles, drifts = _lasting(rng, sizes, (10, 100))
    model = qnnobs.Model(
        dt=dt,
        derivatives={"x": "vx", "y": "vy", "vx": 0, "vy": 0},
        measurements={
            f"r{i}": f"sqrt((x - {at.real:.17g})^2 + (y - {at.imag:.17g})^2) + offset"
            for i, at in enumerate(places)
        },
        parameters=_guessed(rng, 1.5, offset=offset),
    )

    def step(x, u):
        speed = x[2:4] - dt * (0.3 * x[:2] + 0.3 * x[2:4])
        return np.concatenate([x[:2] + dt * x[2:4], speed, poles * x[4:]])

    def sensor(x, u):
        return np.abs(x[0] + 1j * x[1] - places) + offset + x[4:]

    push = np.full(2, 10 ** rng.uniform(-1.5, -1))
    deviations = (np.r_[0, 0, push, drifts], np.zeros(0), np.full(count, white))
    first = np.r_[1, 1, 0.3, 0.3, sizes]
    return Physics(model, step, sensor, lambda _, rows: np.zeros((rows, 0)), deviations, first)


def slipping_robot(rng):
    """Its wheels slip forwards and sideways for seconds at a time, and its precise fix drifts."""
    dt, white, scale = 0.1, 10 ** rng.uniform(-2, -1.3), rng.uniform(0.9, 1.1)
    sizes = np.r_[10 ** rng.uniform(-1.7, -1.2, 3), np.full(2, white * rng.uniform(0.5, 2))]
    poles, drifts = _lasting(rng, sizes, (5, 40))
    model = robot_model(dt)
    turning = model.derivatives | {"heading": "scale*w"}

    def step(x, u):
        turn = dt * (scale * u[1] + x[5])
        move = dt * (u[0] + x[3] + 1j * x[4]) * np.exp(1j * (x[2] + turn / 2))
        return np.concatenate([x[:3] + np.array([move.real, move.imag, turn]), poles * x[3:]])

    def drive(rng, rows):
        return np.c_[0.7 + 0.2 * wander(rng, rows, 0.99), 0.4 * wander(rng, rows, 0.97)]

    return Physics(
        model.replace(derivatives=turning, parameters={"scale": 1}, u0=[0.7, 0]),
        step,
        lambda x, u: x[:2] + x[6:],
        drive,
        (np.r_[0, 0, 0, drifts], np.full(2, 0.03), np.full(2, white)),
        np.r_[5, 5, 2, sizes],
    )


def shaken_imu(rng, biased=True):
    """A gyro that may have a bias, and two accelerometers in a hand that moves to and fro."""
    dt, bias, pace = 0.01, biased * rng.normal(0, 0.01), rng.uniform(3, 12)
    shake, damping = 10 ** rng.uniform(-0.5, 0.3), rng.uniform(0.2, 0.7)
    model = qnnobs.Model(
        dt=dt,
        inputs=["gyro"],
        derivatives={"angle": "gyro - bias"},
        measurements={"ax": "9.81*sin(angle)", "az": "9.81*cos(angle)"},
        parameters={"bias": 0},
        wrap={"angle": "2*pi"},
    )

    def step(x, u):
        """The hand's speed and acceleration along two axes follow the angle."""
        pushes = x[3:] - dt * pace * (pace * x[1:3] + 2 * damping * x[3:])
        return np.concatenate([x[:1] + dt * (u - bias), x[1:3] + dt * pushes, pushes])

    def sensor(x, u):
        felt = (9.81 + x[4] + 1j * x[3]) * np.exp(1j * x[0])
        return np.array([felt.imag, felt.real])

    jerk = np.full(2, shake * np.sqrt(4 * damping * pace * dt))
    return Physics(
        model,
        step,
        sensor,
        lambda rng, rows: wander(rng, rows, 0.98)[:, None] + bias,
        (np.r_[0, 0, 0, jerk], 10 ** rng.uniform(-2, -1.3, 1), np.full(2, 0.05)),
        np.r_[0.5, shake / pace, shake / pace, shake, shake],
    )


def cell(rng, flat=False):
    """A battery whose voltage has a slow part that the model lacks, and a drift.

    A `flat` one hardly shows its charge until it is nearly full.
    """
    r0, r1, tau = rng.uniform(0.02, 0.06), rng.uniform(0.01, 0.03), rng.uniform(15, 40)
    slope, size = rng.uniform(0.3, 0.8), 10 ** rng.uniform(-2.7, -2.1)
    slope, power = (slope / 8, 25) if flat else (slope, 3)
    (pole,), drift = _lasting(rng, np.array([size]), (50, 300))
    model = qnnobs.Model(
        dt=1,
        inputs=["amps"],
        derivatives={"soc": "-amps/7200", "rc": "(r1*amps - rc)/tau"},
        measurements={"volts": f"3.4 + {slope}*soc + 0.3*soc^{power} - rc - r0*amps"},
        parameters=_guessed(rng, 1.4, r0=r0, r1=r1, tau=tau),
        x0=[0.6, 0],
    )
    kept, gains = np.r_[1, np.exp(-1 / tau), 0.995, pole], np.r_[0, r1, 0.2 * r1, 0]
    gains = gains * (1 - kept) - np.array([1 / 7200, 0, 0, 0])

    def sensor(x, u):
        return 3.4 + slope * x[0] + 0.3 * x[0] ** power - x[1] - x[2] - r0 * u + x[3]

    return Physics(
        model,
        lambda x, u: kept * x + gains * u[0],
        sensor,
        lambda rng, rows: 1.2 + 2.5 * _held(rng, rows, 20),
        (np.r_[0, 0, 0, drift], np.array([0.01]), np.array([0.001])),
        np.array([0.07, 0.01, 0.002, size]),
        centre=np.array([0.8, 0, 0, 0]),
    )


def coil(rng):
    """A tachometer shows only k/R, which leaves the current's scale open. R is guessed to 3 %."""
    R, k, c, lag = rng.uniform(1, 5), rng.uniform(200, 600), rng.uniform(2, 8), 0.02
    model = qnnobs.Model(
        dt=0.002,
        inputs=["volts"],
        derivatives={"speed": "k*current - c*speed", "current": f"(volts/R - current)/{lag}"},
        measurements={"tach": "speed"},
        parameters=_guessed(rng, 1.03, R=R) | _guessed(rng, 2, k=k, c=c),
    )
    true = model.replace(parameters={"R": R, "k": k, "c": c})
    states = np.array([0.002 * k / R * 10 ** rng.uniform(-1.3, -0.7), 0.01 / R])
    return Physics(
        model,
        lambda x, u: true.A @ x + true.B @ u,
        lambda x, u: x[:1],
        lambda rng, rows: 6 * _held(rng, rows, 50),
        (states, np.zeros(1), 10 ** rng.uniform(-0.7, 0, 1)),
        np.array([10, 0.5]),
    )


def shaken_base(rng):
    """Two masses on springs, whose base is shaken unseen. Only the gap between them is read."""
    dt, ratio, pace, damping = 0.01, rng.uniform(1.5, 5), rng.uniform(8, 40), rng.uniform(0.1, 0.7)
    truth = _guessed(rng, 1.6, k1=600, k2=1200, c1=8, c2=5)
    model = qnnobs.Model(
        dt=dt,
        inputs=["force"],
        derivatives={
            "gap": "upper - lower",
            "upper": f"(force - k1*gap - c1*(upper - lower))/{ratio}",
            "spring": "lower",
            "lower": "k1*gap + c1*(upper - lower) - k2*spring - c2*lower - force",
        },
        measurements={"y": "gap"},
        parameters=_guessed(rng, 1.3, **truth),
    )
    rates = np.zeros((7, 7))  # the base's place and speed follow the model's states
    rates[:4, [0, 1, 2, 3, 6]] = model.replace(parameters=truth).linearised().continuous_form
    rates[2:6, 4:6] = [[0, -1], [0, truth["c2"]], [0, 1], [-(pace**2), -2 * damping * pace]]
    A, B = np.hsplit(expm(rates * dt)[:6], [6])
    states = np.r_[np.zeros(5), pace * np.sqrt(4 * damping * pace * dt)]
    return Physics(
        model,
        lambda x, u: A @ x + B @ u,
        lambda x, u: x[:1],
        lambda rng, rows: 300 * _held(rng, rows, 10),
        (states, np.zeros(1), 10 ** rng.uniform(-2.3, -1.5, 1)),
        np.array([1, pace, 1, pace, 1, pace]),
    )


def ranged_robot(rng):
    """Odometry, and now and then the ranges to three radios. It starts anywhere among them."""
    places = 30 * np.exp(2j * np.pi * (np.arange(3) + rng.uniform(0, 0.7, 3)) / 3)
    ranges = {
        f"r{i}": f"sqrt((x - {at.real:.17g})^2 + (y - {at.imag:.17g})^2)"
        for i, at in enumerate(places)
    }

    def step(x, u):
        middle = x[2] + 0.1 * u[1]
        return x + 0.2 * np.array([u[0] * np.cos(middle), u[0] * np.sin(middle), u[1]])

    def drive(rng, rows):
        return np.c_[1 + 0.3 * wander(rng, rows, 0.98), 0.08 + 0.1 * wander(rng, rows, 0.97)]

    return Physics(
        robot_model(0.2, measurements=ranges, u0=[1, 0]),
        step,
        lambda x, u: np.abs(x[0] + 1j * x[1] - places),
        drive,
        (np.zeros(3), np.array([0.05, 0.01]), np.full(3, 10 ** rng.uniform(-1, 0))),
        np.array([12, 12, 2]),
        int(rng.choice([3, 5, 10])),
    )


def upright(rng):
    """A pendulum with a gyro. It starts balanced upside down, which reads as hanging still."""
    k, c, dt = rng.uniform(15, 50), rng.uniform(0.05, 0.15), 0.008
    model = qnnobs.Model(
        dt=dt,
        derivatives={"angle": "rate", "rate": "-k*sin(angle) - c*rate"},
        measurements={"gyro": "rate"},
        parameters=_guessed(rng, 1.25, k=k, c=c),
        wrap={"angle": "2*pi"},
    )

    def step(x, u):
        middle = x[0] + dt / 2 * x[1]
        rate = x[1] - dt * (k * np.sin(middle) + c * x[1])
        return np.array([middle + dt / 2 * rate, rate])

    return Physics(
        model,
        step,
        lambda x, u: x[1:],
        lambda _, rows: np.zeros((rows, 0)),
        (np.array([0, 1e-4]), np.zeros(0), 10 ** rng.uniform(-1.3, -0.6, 1)),
        np.array([2e-3, 1e-3]),
        centre=np.array([np.pi, 0]),
    )


def dry_friction(rng):
    """A driven pendulum with a precise gyro, and dry friction that its equations lack."""
    k, c, dt, friction = rng.uniform(6, 16), rng.uniform(0.05, 0.2), 0.05, rng.uniform(0.1, 0.4)
    model = qnnobs.Model(
        dt=dt,
        inputs=["torque"],
        derivatives={"angle": "rate", "rate": "-k*sin(angle) - c*rate + b*torque"},
        measurements={"gyro": "rate"},
        parameters=_guessed(rng, 1.25, k=k, c=c, b=1),
    )

    def rates(x, u):
        return np.array(
            [x[1], u[0] - k * np.sin(x[0]) - c * x[1] - friction * np.tanh(x[1] / 0.05)]
        )

    def step(x, u):
        middle = rates(x + dt / 2 * (first := rates(x, u)), u)
        return x + dt / 6 * (first + 4 * middle + rates(x + dt * (2 * middle - first), u))

    return Physics(
        model,
        step,
        lambda x, u: x[1:],
        lambda rng, rows: 2 * _held(rng, rows, 20),
        (np.array([0, 1e-4]), np.zeros(1), 10 ** rng.uniform(-3.5, -2, 1)),
        np.array([0.5, 0.5]),
    )


def offset_fix(rng):
    """A robot whose fix reads too far east, which only a reference can show."""
    offset, noise = rng.uniform(0.5, 2), rng.uniform(0.3, 1)
    fixes = {"east": "x + offset", "north": "y"}

    def step(x, u):
        middle = x[2] + 0.05 * u[1]
        return x + 0.1 * np.array([u[0] * np.cos(middle), u[0] * np.sin(middle), u[1]])

    return Physics(
        robot_model(measurements=fixes, parameters={"offset": 0}),
        step,
        lambda x, u: x[:2] + np.array([offset, 0]),
        lambda rng, rows: np.c_[1 + 0.2 * wander(rng, rows, 0.98), 0.15 * wander(rng, rows, 0.96)],
        (np.zeros(3), np.array([0.05, 0.03]), np.full(2, noise)),
        np.array([10, 10, 2]),
    )


def rotor(rng):
    """A pointer on a shaft that turns up to a radian in a sample, with a model written at rest."""
    dt, pace = 0.01, rng.uniform(40, 80)
    model = qnnobs.Model(
        dt=dt,
        inputs=["speed"],
        derivatives={"c": "-speed*s", "s": "speed*c"},
        measurements={"y": "s"},
        x0=[1, 0],
        u0=[1],
    )

    def step(x, u):
        turned = (x[0] + 1j * x[1]) * np.exp(1j * dt * u[0])
        return np.array([turned.real, turned.imag])

    return Physics(
        model,
        step,
        lambda x, u: x[1:],
        lambda rng, rows: pace * (1 + 0.2 * wander(rng, rows, 0.99)[:, None]),
        (np.full(2, 1e-4), 10 ** rng.uniform(-1.3, -0.7, 1), 10 ** rng.uniform(-2, -1.3, 1)),
        np.full(2, 0.1),
        centre=np.array([1, 0]),
    )
