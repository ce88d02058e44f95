"""The layout's rules, and the files that released versions wrote."""

import ast
import sys
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pytest

import qnnobs
from tests.support import run

ROOT = Path(__file__).parents[2]
FROZEN = ROOT / "tests" / "frozen"


ORDER = {
    "hil": ["link", "simulation", "loop", "boards"],
    "runtime": ["common", "formulas", "model", "network", "policy", "observer"],
    "trainer": [
        *("logs", "qnn", "replay", "loss", "fit", "kalman", "iteration", "choice"),
        *("uncertainty", "network", "review", "identify", "export", "paper", "training"),
    ],
}


def may_import(module, other):
    """Within a package, only its own folder and those before it. Beyond it, only the runtime."""
    (package, folder, *_), (others, their_folder, *_) = module.split("."), other.split(".")
    if package != others:
        return others == "runtime"
    order = ORDER[package]
    return order.index(their_folder) <= order.index(folder)


def import_graph():
    """What each module imports of the project's, inside functions and for type checks too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for folder in ("runtime", "trainer", "hil")
        for path in (ROOT / folder).rglob("*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{module} has a relative import"
                source = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = (source + alias.name for alias in node.names)
                ours = (n.removeprefix("qnnobs.") for n in names if n.startswith("qnnobs"))
                graph[module] |= {n if n in paths else n.rpartition(".")[0] for n in ours}
    return graph


def test_each_folder_imports_only_those_before_it():
    pairs = [(module, other) for module, others in import_graph().items() for other in others]
    assert len(pairs) > 100
    assert [(a, b) for a, b in pairs if not may_import(a, b)] == []
    assert [b for a, b in pairs if a.startswith("trainer.qnn") and "trainer.logs" in b] == []


def test_no_folder_holds_over_14_modules():
    folders = Counter(m.rpartition(".")[0] for m in import_graph() if "__init__" not in m)
    assert max(folders.values()) <= 14, folders


def test_every_folder_is_listed_as_a_package():
    """An installed checkout would not notice, and a fresh install would fail."""
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {f"qnnobs.{m.rpartition('.')[0]}" for m in import_graph()}
    assert set(listed) == folders | {"qnnobs", "qnnobs.cli"}


def test_no_modules_import_each_other():
    graph = import_graph()
    assert set(TopologicalSorter(graph).static_order()) == set(graph)  # a circle raises


@pytest.mark.parametrize(
    ("code", "banned"),
    [
        (
            "qnnobs.Observer(qnnobs.Policy.load(POLICY)).step(0.0, 1.0)",
            {"cvxpy", "matplotlib", "serial"},
        ),
        ("qnnobs.c_header(qnnobs.Policy.load(POLICY))", {"cvxpy", "numba", "scipy"}),
        ("import qnnobs.cli", {"numpy"}),
    ],
)
def test_what_is_not_imported(code, banned):
    script = (
        f"import sys, qnnobs; POLICY = {str(FROZEN / 'policy-1.json')!r}; {code}; "
        "print(*sys.modules)"
    )
    assert not banned & set(run(sys.executable, "-c", script).split())


def test_every_public_name_resolves_and_is_documented():
    manual = (ROOT / "docs" / "python.md").read_text("utf-8")
    assert [
        name for name in qnnobs.__all__ if not (getattr(qnnobs, name).__doc__ and name in manual)
    ] == []


def test_format_1_files_still_open_whole(cli, tmp_path):
    """Never regenerate these. A new format gets new files beside them."""
    policy = qnnobs.Policy.load(FROZEN / "policy-1.json")
    policy.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (FROZEN / "policy-1.json").read_text()
    assert policy.hash == "791fb114ef684858"
    assert len(qnnobs.evaluate(policy, FROZEN / "recording-1.csv").stages) == 5

    cli("replay", FROZEN / "policy-1.json", FROZEN / "recording-1.csv", "--out", tmp_path / "x.csv")
    then, now = (
        np.loadtxt(path, delimiter=",", skiprows=1)
        for path in (FROZEN / "recording-1.csv", tmp_path / "x.csv")
    )
    np.testing.assert_allclose(now[:, 1:3], then[:, 3:], atol=1e-9)

    model = qnnobs.Model.load(FROZEN / "plant-1.toml")
    assert (model.gamma, model.Q.tolist(), model.R.tolist()) == (0.8, [[10]], [[1, 0], [0, 2]])
    assert (model.x0.tolist(), model.u0.tolist(), model.y0.tolist()) == ([0.01, 0], [0.1], [0.001])
    assert (model.start.tolist(), model.D.tolist()) == ([[-0.3], [1.1]], [[0.001]])
    assert (model.columns, model.references) == (policy.model.columns, policy.model.references)
    assert (model.columns, model.references) == (
        {"time": "time", "gyro": 3},
        {"angle": "angle", "rate": "rate"},
    )


@pytest.mark.parametrize(
    ("example", "result"), [("from_arrays", "Better than"), ("quadratic_network", "50: 2 neurons")]
)
def test_the_examples(script, example, result):
    assert result in script(f"examples/{example}.py")
