"""A program's derivatives as another program, for C, which has no NumPy to carry them."""

from qnnobs.runtime.arrays import Array
from qnnobs.runtime.expressions import parse
from qnnobs.runtime.program import Builder, Operand, Program, Variable

# The slope of r = operation(a, b) by each operand.
_SLOPES = {
    "add": ("1", "1"),
    "sub": ("1", "-1"),
    "mul": ("b", "a"),
    "div": ("1/b", "-r/b"),
    "pow": ("b*a^(b - 1)", "r*log(max(a, 1e-30))"),
    "neg": ("-1",),
    "sin": ("cos(a)",),
    "cos": ("-sin(a)",),
    "tan": ("1 + r^2",),
    "asin": ("1/sqrt(1 - a^2)",),
    "acos": ("-1/sqrt(1 - a^2)",),
    "atan": ("1/(1 + a^2)",),
    "atan2": ("b/(a^2 + b^2)", "-a/(a^2 + b^2)"),
    "tanh": ("1 - r^2",),
    "exp": ("r",),
    "log": ("1/a",),
    "sqrt": ("0.5/r",),
    "abs": ("sign(a)",),
    "sign": ("0",),
    "min": ("(1 + sign(b - a))/2", "(1 + sign(a - b))/2"),
    "max": ("(1 + sign(a - b))/2", "(1 + sign(b - a))/2"),
}
_TREES = {operation: [parse(text) for text in texts] for operation, texts in _SLOPES.items()}


def slope_program(program: Program, directions: Array) -> Program:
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
        for tree, operand in zip(_TREES[operation], operands, strict=True):
            if (slope := slopes.get(operand, 0.0)) != 0:
                term = builder.apply("mul", builder.expression(tree, scope), slope)
                slopes[result] = builder.apply("add", slopes[result], term)
    return [slopes.get(result, 0.0) for result in program.results]
