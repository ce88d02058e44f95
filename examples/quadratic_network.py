"""The QNN by itself: a penalty finds how few neurons the data need."""

import numpy as np

import qnnobs

rng = np.random.default_rng(0)
X = rng.normal(size=(500, 6))
Y = (X[:, 0] + X[:, 1]) ** 2 - 2 * X[:, 2] ** 2 + 0.1 * rng.normal(size=500)  # two neurons

for beta in (0, 50):
    network = qnnobs.QNN.fit(X, Y, beta=beta)
    print(f"beta {beta}: {network.neurons} neurons, RMS error {np.std(network.predict(X) - Y):.2f}")
