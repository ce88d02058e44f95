"""Hold a simulated pendulum upright: record under hand-made gains, train, and balance again."""

import sys
import tempfile
from pathlib import Path

import numpy as np

import qnnobs

SEED = int(sys.argv[1]) if len(sys.argv) > 1 else 0
RIG = "sim://pendulum?sensor=encoder&angle=3&input=none&seed={}"
UPRIGHT = np.array([np.pi, 0])
F = np.array([20, 5])
LOST = 50  # a surprise, which is near 1 while all is well, and NaN for hand-made gains

# The parameters are rough: the rig's own are 10, 0.1 and 1.
model = qnnobs.Model(
    dt=0.02,
    inputs=["torque"],
    derivatives={"angle": "rate", "rate": "-k*sin(angle) - c*rate + b*torque"},
    measurements={"encoder": "angle"},
    parameters={"k": 8, "c": 0.2, "b": 1.2},
    x0=UPRIGHT,
)


def balance(policy, seed, **options):
    """The encoder's distance from upright and the torque, as RMS once it has settled."""
    seen = []
    with qnnobs.connect(policy, RIG.format(seed), limit=5, **options) as rig:
        for sample in rig:
            if sample.time > 1 and sample.surprise > LOST:
                raise SystemExit("The estimate is lost, so the motor was stopped.")
            rig.drive(-F @ (sample.x_next - UPRIGHT))
            if sample.time > 3:
                seen.append([sample.y[0] - np.pi, sample.u[0]])
    angle, torque = np.sqrt(np.mean(np.square(seen), axis=0))
    return f"{angle:.4f} rad from upright, with a torque of {torque:.3f}"


by_hand = qnnobs.Policy(model, [0.8, 12])  # quick, and so noisy
with tempfile.TemporaryDirectory() as folder:
    log = Path(folder) / "upright.csv"
    # The shake lets training tell the torque's effect from gravity's.
    balance(by_hand, 2 * SEED, record=log, drive="prbs", bandwidth=1, samples=3000)
    learned = qnnobs.train(model, log).policy

print("Hand-made observer:", balance(by_hand, 2 * SEED + 1))
print("Learned observer:  ", balance(learned, 2 * SEED + 1))
