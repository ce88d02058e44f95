"""A program's derivatives as another program, for C, which has no NumPy to carry them."""

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.program import OPERATIONS, Builder, Operand, Program, Variable


def jacobian_program(program: Program, directions: Array) -> Program:
    """How each result changes as x moves along each column of `directions` (n, k).

    The results are the (r, k) slopes, row by row. The program must not repeat.
    """
    builder = Builder()
    columns = [_along(builder, program, direction) for direction in directions.T.tolist()]
    return builder.finish([slope for row in zip(*columns, strict=True) for slope in row])


def _along(builder: Builder, program: Program, direction: list[float]) -> list[Operand]:
    values: dict[Operand, Operand] = {}
    slopes: dict[Operand, Operand] = {Variable("x", i): d for i, d in enumerate(direction)}
    for i, (operation, operands) in enumerate(program.steps):
        given, result = [values.get(v, v) for v in operands], Variable("t", i)
        values[result], slopes[result] = builder.apply(operation, *given), 0.0
        scope = dict(zip("rab", [values[result], *given], strict=False))
        for tree, operand in zip(OPERATIONS[operation].derivatives, operands, strict=True):
            if (slope := slopes.get(operand, 0.0)) != 0:
                term = builder.apply("mul", builder.expression(tree, scope), slope)
                slopes[result] = builder.apply("add", slopes[result], term)
    return [slopes.get(result, 0.0) for result in program.results]
