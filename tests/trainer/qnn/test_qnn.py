import cvxpy as cp
import numpy as np
import pytest

from qnnobs import QNN, InputError, RunError
from qnnobs.trainer.qnn.sdp import Program

ACTIVATIONS = [(1, 0, 0), (-2, 0, 0.5), (0.09, 0.5, 0.47)]


def data(rows=80, outliers=False):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 4)) * [1, 2, 0.5, 1]
    Y = 3 * (X @ [1, 0.5, 0, 0]) ** 2 - X[:, 2] ** 2 + 0.3 * X[:, 3] + 0.1 * rng.normal(size=rows)
    Y[::10] += 100 * outliers
    return X, Y


def objective(network, X, Y, beta, loss):
    r = np.abs(network.predict(X) - Y)
    losses = {"squared": r**2, "absolute": r, "huber": np.where(r < 1, r**2, 2 * r - 1)}
    return losses[loss].sum() + beta * np.abs(network.v).sum()


@pytest.mark.parametrize("solver", ["scs", "clarabel", "osqp", "lstsq"])
def test_without_a_penalty_it_is_least_squares(solver):
    X, Y = data()
    products = np.einsum("ki,kj->kij", X, X).reshape(len(X), -1)
    expected = np.linalg.lstsq(products, Y)[0].reshape(4, 4)
    np.testing.assert_allclose(QNN.fit(X, Y, solver=solver).H[:4, :4], expected, atol=1e-6)


@pytest.mark.parametrize("loss", ["squared", "huber", "absolute"])
@pytest.mark.parametrize(("a", "b", "c"), ACTIVATIONS)
def test_it_reaches_the_optimum_of_the_papers_program(a, b, c, loss):
    (X, Y), beta = data(), 2.0
    plus, minus = cp.Variable((5, 5), PSD=True), cp.Variable((5, 5), PSD=True)
    Z = plus - minus
    r = cp.hstack([a * x @ Z[:4, :4] @ x + b * x @ Z[:4, 4] + c * Z[4, 4] for x in X]) - Y
    fit = {"squared": cp.sum_squares(r), "huber": cp.sum(cp.huber(r)), "absolute": cp.norm1(r)}[
        loss
    ]
    ties = [cone[4, 4] == cp.trace(cone[:4, :4]) for cone in (plus, minus)]
    optimum = cp.Problem(cp.Minimize(fit + beta * (plus[4, 4] + minus[4, 4])), ties).solve(
        "CLARABEL"
    )

    scs, clarabel = (
        QNN.fit(X, Y, a=a, b=b, c=c, beta=beta, loss=loss, solver=s) for s in ("scs", "clarabel")
    )
    assert objective(scs, X, Y, beta, loss) == pytest.approx(optimum, rel=1e-3)
    assert objective(clarabel, X, Y, beta, loss) == pytest.approx(optimum, rel=1e-5)
    np.testing.assert_allclose(scs.H, clarabel.H, atol=1e-2 if loss == "absolute" else 1e-3)


@pytest.mark.parametrize(
    ("beta", "solver"), [(0, "scs"), (0, "osqp"), (0, "lstsq"), (3, "scs"), (3, "clarabel")]
)
@pytest.mark.parametrize(("a", "b", "c"), ACTIVATIONS)
def test_the_recovered_neurons_give_the_quadratic_form(a, b, c, beta, solver):
    X, Y = data()
    network = QNN.fit(X, Y, a=a, b=b, c=c, beta=beta, solver=solver)
    z = X @ network.W.T
    np.testing.assert_allclose((a * z**2 + b * z + c) @ network.v, network.predict(X), atol=1e-3)
    np.testing.assert_allclose(np.linalg.norm(network.W, axis=1), 1)
    for Z in (network.Z_plus, network.Z_minus):
        assert np.linalg.eigvalsh(Z)[0] > -1e-5
        assert Z[4, 4] == pytest.approx(np.trace(Z[:4, :4]), abs=1e-5)


@pytest.mark.parametrize("b", [0, 0.5])
@pytest.mark.parametrize("solver", ["scs", "clarabel"])
def test_a_large_penalty_leaves_fewer_neurons(b, solver):
    counts = [QNN.fit(*data(), b=b, beta=beta, solver=solver).neurons for beta in (0.01, 500, 1e6)]
    assert counts[0] > counts[1] > counts[2] == 0


@pytest.mark.parametrize("loss", ["huber", "absolute"])
def test_robust_losses_resist_outliers_through_osqp_too(loss):
    clean, (X, Y) = QNN.fit(*data()).H, data(outliers=True)
    qp, sdp = (QNN.fit(X, Y, loss=loss, solver=solver).H for solver in ("osqp", "scs"))
    np.testing.assert_allclose(qp, sdp, atol=1e-2)
    assert np.abs(qp - clean).max() < 0.1 * np.abs(QNN.fit(X, Y).H - clean).max()


def test_inputs_in_wildly_different_units():
    (X, Y), units = data(5000), np.array([1e-4, 1, 1e4, 1])
    np.testing.assert_allclose(
        QNN.fit(X * units, Y).predict(X * units), QNN.fit(X, Y).predict(X), atol=1e-5
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iters": 3}, "stopped with status"),
        ({"eps_abs": 10, "eps_rel": 10}, "claimed an optimum"),
    ],
)
def test_a_solver_is_not_trusted(monkeypatch, options, message):
    monkeypatch.setattr(Program, "_attempts", lambda self: [{"solver": "SCS", **options}])
    with pytest.raises(RunError, match=message):
        QNN.fit(*data(), beta=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "osqp", "beta": 1}, "osqp cannot"),
        ({"solver": "lstsq", "loss": "huber"}, "only for squared loss"),
        ({"loss": "hubert"}, "Did you mean 'huber'"),
        ({"beta": -1}, "zero or more"),
        ({"a": 0}, "not quadratic"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(InputError, match=message):
        QNN.fit(*data(), **options)
