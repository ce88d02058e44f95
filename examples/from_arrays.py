"""Train from arrays, with an encoder that is there only in the lab, and then run without it."""

import numpy as np
from scipy.integrate import solve_ivp

import qnnobs

DT, ROWS = 0.1, 400
rng = np.random.default_rng(0)


def swing(release):
    """The angle and a noisy gyro of a simulated pendulum."""
    times = DT * np.arange(ROWS)
    angle, rate = solve_ivp(
        lambda _, x: [x[1], -0.1 * x[1] - 10 * np.sin(x[0])],
        times[[0, -1]],
        [release, 0],
        t_eval=times,
        rtol=1e-9,
    ).y
    return angle, rate + 0.005 * rng.normal(size=ROWS)


model = qnnobs.Model(
    [[0, 1], [-10, -0.1]],
    None,
    [0, 1],
    dt=DT,
    continuous=True,
    states=["angle", "rate"],
    outputs=["gyro"],
)
logs = [qnnobs.Log(None, gyro, {"angle": angle}) for angle, gyro in map(swing, (2.0, 2.4, 2.8))]
result = qnnobs.train(model, logs)
print(result.evaluation.verdict)

observer = qnnobs.Observer(result.policy)
angle, gyro = swing(2.6)
observer.start(gyro[0])
estimates = observer.run(None, gyro, current=True)
print(
    f"Angle error on a new swing, once settled: {np.std((estimates[:, 0] - angle)[100:]):.3f} rad"
)
