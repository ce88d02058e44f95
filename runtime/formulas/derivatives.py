"""A program's derivatives as further steps, for code that has no NumPy to carry them."""

from collections.abc import Mapping

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.program import Builder, Operand, Program, Variable, partials

# These have a value, but no finite derivative, somewhere. There it counts as zero.
_SINGULAR = ("sqrt", "pow", "asin", "acos", "atan2")


def jacobian_program(program: Program, directions: Array) -> Program:
    """How each result changes as x moves along each column of `directions` (n, k).

    The results are the (r, k) derivatives, row by row. The program must not repeat.
    """
    builder = Builder()
    moves = ({Variable("x", i): d for i, d in enumerate(move)} for move in directions.T.tolist())
    columns = [along(builder, program, {}, move)[1] for move in moves]
    return builder.finish([entry for row in zip(*columns, strict=True) for entry in row])


def along(
    builder: Builder,
    program: Program,
    arguments: Mapping[Variable, Operand],
    direction: Mapping[Variable, float],
) -> tuple[list[Operand], list[Operand]]:
    """Write one pass of a program, and return its results and their derivatives along a direction.

    `arguments` stand in for the program's own, where they name them.
    """
    values: dict[Operand, Operand] = {**arguments}  # type: ignore[dict-item]
    rates: dict[Operand, Operand] = {**direction}  # type: ignore[dict-item]
    for i, (operation, operands) in enumerate(program.steps):
        given, result = [values.get(v, v) for v in operands], Variable("t", i)
        values[result], rates[result] = builder.apply(operation, *given), 0.0
        scope = dict(zip("rab", [values[result], *given], strict=False))
        for tree, operand in zip(partials(operation), operands, strict=True):
            if (rate := rates.get(operand, 0.0)) != 0:
                partial = builder.expression(tree, scope)
                partial = builder.apply("finite", partial) if operation in _SINGULAR else partial
                term = builder.apply("mul", partial, rate)
                rates[result] = builder.apply("add", rates[result], term)
    return [values.get(v, v) for v in program.results], [rates.get(v, 0.0) for v in program.results]
