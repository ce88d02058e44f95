"""Where an observer's numbers lie in the one flat array that its kernels work on.

There is only one because every argument adds to the cost of a call.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.native import entry_point
from qnnobs.runtime.formulas.program import Operand, Program, Step, Variable
from qnnobs.runtime.model import conditions, dynamics
from qnnobs.runtime.policy.gate import OPENING, closing_rate
from qnnobs.runtime.policy.policy import Policy

STEP, UPDATE, PREDICT, UNEVEN = range(4)  # what a kernel is asked to do with a sample


class Layout(NamedTuple):
    """All that the kernels are compiled for: sizes, features, and where each part begins."""

    n: int
    m: int
    p: int
    window: int
    direct: tuple[int, ...]  # for each output: the state that it equals, or -1
    needs_u: bool  # the outputs depend on u
    wraps: bool
    gated: bool
    equations: bool
    nonlinear_sensor: bool
    surprised: bool  # it keeps a surprise

    # The variables, which the kernels call v.
    u: int
    y: int
    x_now: int  # x[k|k], for the caller
    x_next: int  # x[k+1], likewise
    x: int  # the estimate less x0. From here to `rejected`, zeros mean a fresh start
    w: int  # w[k] ... w[k-L+1]
    e: int  # e[k] ... e[k-L+1]
    error: int  # of this sample's readings, before the gate
    seen: int  # 1 for each output that has such a reading
    reach: int  # how far the gate stands open
    streak: int  # rejections in a row
    surprise: int  # less one, so that zero is a fresh start
    rejected: int
    variables: int

    # The constants, c, which follow and are counted from their own start.
    u0: int
    y0: int
    x0: int
    A: int  # A, B, K and M lie column by column
    B: int
    C: int
    D: int
    K: int
    M: int
    limits: int
    output_periods: int
    state_periods: int
    thresholds: int
    gate: int  # its patience, opening and closing rate
    innovations: int  # one over each output's usual e^2
    routines: int  # for the step, then the sensor: its address, and where its numbers begin

    @property
    def scratch(self) -> int:
        return max(self.n, self.p)


def new_memory(policy: Policy) -> tuple[Layout, Array]:
    """The layout, and an array with the constants filled in. Equations are compiled here."""
    model, gate, L = policy.model, policy.gate, policy.window
    n, m, p = model.n, model.m, model.p
    sensor = dynamics.sensor_program(model)
    programs = [dynamics.advance_program(model)] if model.equations else []
    routines = [_routine(program) for program in (*programs, sensor) if program]

    gated = p if gate else 0
    innovations = policy.error_bars and policy.error_bars.innovations
    surprised = innovations is not None
    variables = (m, p, n, n, n, L * n, L * p, p, p, gated, gated, 1, gated)
    constants = [
        *(model.u0, model.y0, model.x0, model.A.T, model.B.T, model.C, model.D),
        *(policy.K.T, policy.M.T),
        *(dynamics.error_limits(model), model.output_periods, model.state_periods),
        gate.threshold if gate else [],
        [gate.patience, OPENING, closing_rate(policy.spectral_radius)] if gate else [],
        [] if innovations is None else innovations**-2,
    ]
    places = list(accumulate(map(np.size, constants), initial=0))
    starts = accumulate((len(numbers) for _, numbers in routines), initial=places[-1] + 4)
    table = np.zeros((2, 2))
    for row, (address, _), start in zip(table, routines, starts, strict=False):
        row[:] = address, start  # a float holds 53 bits exactly, and code lies below 2^48
    parts = [np.zeros(sum(variables)), *constants, table, *(numbers for _, numbers in routines)]

    direct = tuple(
        int(c.argmax()) if np.count_nonzero(c) == 1 == c.max() and not d.any() else -1
        for c, d in zip(model.C, model.D, strict=True)
    )
    features = (conditions.needs_u(model), model.wrap, gate, model.equations, sensor, surprised)
    fields = (n, m, p, L, direct, *map(bool, features), *accumulate(variables, initial=0), *places)
    return Layout._make(fields), np.concatenate([np.ravel(part) for part in parts])


def _routine(program: Program) -> tuple[int, list[float]]:
    """The address of a program's machine code, and the numbers to pass it as theta.

    With the numbers taken out, a policy that is trained again finds its code in the cache.
    """
    numbers: list[float] = []

    def named(operand: Operand) -> Variable:
        if isinstance(operand, Variable):
            return operand
        numbers.append(operand)
        return Variable("theta", len(numbers) - 1)

    steps = tuple(Step(name, tuple(map(named, operands))) for name, operands in program.steps)
    results = tuple(map(named, program.results))
    return entry_point(Program(steps, results, program.repeats)).address, numbers
