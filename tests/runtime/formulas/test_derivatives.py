import numpy as np
import pytest

from qnnobs.runtime.formulas.derivatives import jacobian_program
from qnnobs.runtime.formulas.program import OPERATIONS, Builder, variables


@pytest.mark.parametrize("operation", OPERATIONS)
def test_every_slope_matches_a_difference(operation):
    builder, (a, b) = Builder(), variables("x", 2)
    operands = [builder.apply("mul", a, b), b][: len(OPERATIONS[operation].derivatives)]
    program = builder.finish([builder.apply(operation, *operands), a])
    x, directions = np.array([0.4, 0.7]), np.array([[1.0, 0.3, 0], [0, -2, 0]])
    change = program.run(x + 1e-6 * directions.T) - program.run(x - 1e-6 * directions.T)
    found = jacobian_program(program, directions).run(x)
    np.testing.assert_allclose(found, change.T.ravel() / 2e-6, atol=1e-8)
