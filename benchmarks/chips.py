"""The exported step on emulated microcontrollers, at -O2. Every answer is checked."""

import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from unicorn import UC_ARCH_ARM, UC_HOOK_CODE, UC_MODE_THUMB, Uc, arm_const

import qnnobs
from benchmarks.measure import pendulum_log, pendulum_policy, row, run
from benchmarks.policies import (
    navigator_flight,
    navigator_policy,
    robot_drive,
    robot_policy,
    swing_policy,
)
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.gate import Gate
from qnnobs.trainer.export.fixed.conversion import counts_of
from qnnobs.trainer.export.fixed.machine import Machine
from qnnobs.trainer.export.header import exported

M4F = "-mcpu=cortex-m4 -mfpu=fpv4-sp-d16 -mfloat-abi=hard"
M0 = "-mcpu=cortex-m0plus"
STEP = """#include "obs.h"
void step(obs_state *s, const obs_real *u, const obs_real *y, obs_real *x) { obs_step(s, u, y, x); }
"""
RESET = """#include "obs.h"
void reset(obs_state *s) { obs_reset(s); }
"""
UNO = """#include <avr/io.h>
#include <avr/sleep.h>
#include <stdlib.h>
#include "obs.h"
void step(obs_state *s, const obs_real *u, const obs_real *y, obs_real *x);
static const obs_real samples[][2] = {%s};
static void print(long number)
{
    char text[12];
    for (char *c = ltoa(number, text, 10);; c++) {
        loop_until_bit_is_set(UCSR0A, UDRE0);
        UDR0 = *c ? *c : '\\n';
        if (!*c) break;
    }
}
int main(void)
{
    obs_state s;
    obs_real x[2];
    obs_reset(&s);
    UCSR0B = 1 << TXEN0;
    TCCR1B = 1; /* Timer1 counts cycles */
    for (unsigned k = 0; k < sizeof samples / sizeof *samples; k++) {
        TCNT1 = 0;
        step(&s, samples[k], samples[k] + 1, x);
        print(TCNT1);
        print(x[1] * %d);
    }
    sleep_mode(); /* with interrupts off, which ends the simulation */
}
"""


class Cortex:
    """The header in `folder`, compiled for one core and loaded into an emulator."""

    STATE, SAMPLE, ESTIMATE, STACK, RETURN = range(0x10000, 0x15000, 0x1000)

    def __init__(self, folder, flags):
        gcc = ["arm-none-eabi-gcc", "-mthumb", "-O2", "-ffreestanding", *flags.split()]
        run(*gcc, "-c", "step.c", "reset.c", cwd=folder)
        libraries = ["-lm", "-lc"] * ("<math.h>" in (folder / "obs.h").read_text()) + ["-lgcc"]
        run(*gcc, "-nostdlib", "-Wl,-Ttext=0,-estep", "step.o", "reset.o", *libraries, cwd=folder)
        run("arm-none-eabi-objcopy", "-O", "binary", "a.out", "a.bin", cwd=folder)
        self.bytes = int(run("arm-none-eabi-size", "step.o", cwd=folder).split()[6])
        self._symbols = run("arm-none-eabi-nm", "a.out", cwd=folder)
        self.core, self._executed = Uc(UC_ARCH_ARM, UC_MODE_THUMB), []
        self.core.reg_write(arm_const.UC_ARM_REG_C1_C0_2, 0xF << 20)
        self.core.reg_write(arm_const.UC_ARM_REG_FPEXC, 1 << 30)
        self.core.mem_map(0, 0x20000)
        self.core.mem_write(0, (folder / "a.bin").read_bytes())
        self.core.hook_add(UC_HOOK_CODE, lambda *call: call[-1].append(1), self._executed)
        self.call("reset")

    def call(self, function, *pointers):
        """How many instructions it takes."""
        values = {f"R{i}": pointer for i, pointer in enumerate((self.STATE, *pointers))}
        for name, value in (values | {"SP": self.STACK, "LR": self.RETURN | 1}).items():
            self.core.reg_write(getattr(arm_const, f"UC_ARM_REG_{name}"), value)
        self._executed.clear()
        entry = int(re.search(rf"(\w+) T {function}\n", self._symbols)[1], 16)
        self.core.emu_start(entry | 1, self.RETURN)
        return len(self._executed)

    def step(self, sample, m=1, n=2):
        """The instructions taken and x[k+1] (n,), for m inputs and the outputs in one array."""
        self.core.mem_write(self.SAMPLE, sample.tobytes())
        count = self.call("step", self.SAMPLE, self.SAMPLE + m * sample.itemsize, self.ESTIMATE)
        x = self.core.mem_read(self.ESTIMATE, n * sample.itemsize)
        return count, np.frombuffer(x, sample.dtype)


def with_an_fpu(folder, label, policy, most_instructions=None, most_bytes=None):
    print(label)
    (folder / "obs.h").write_text(qnnobs.c_header(policy))
    observer = qnnobs.Observer(policy)

    def count(chip, angle, y):
        chip.call("reset")
        chip.core.mem_write(chip.STATE, np.float32(angle).tobytes())
        observer.reset([angle, 0])
        instructions, x = chip.step(np.float32([0.1, y]))
        miss = shortest(x - observer.step(0.1, y), policy.model.state_periods)
        np.testing.assert_allclose(miss, 0, atol=1e-5)
        return instructions

    # A wrapped angle is anywhere in its range, and fast enough to cross the end of it.
    edge, readings = (np.pi, (0.2, -20, 20)) if policy.model.wrap else (3, (0.2,))
    for dialect in ("gnu99", "c99"):  # the second forbids fused multiply-adds
        chip = Cortex(folder, f"{M4F} -std={dialect}")
        angles = np.linspace(-edge, edge, 13)
        most = max(count(chip, angle, y) for angle in angles for y in (*readings, np.nan))
        others = f"{count(chip, 1, np.nan)} if missing, {count(chip, 9, 0.2)} past half a turn"
        row(f"  Cortex-M4F, {dialect}: instructions", others, most, at_most=most_instructions)
        row(f"  Cortex-M4F, {dialect}: bytes", "constants included", chip.bytes, at_most=most_bytes)


def robot(folder):
    """A mower's model, over a simulated drive with a fix on every fifth row."""
    policy, (u, y) = robot_policy(), robot_drive(200)
    print("A robot with a varying gain, wrapped")
    (folder / "obs.h").write_text(qnnobs.c_header(policy))
    expected, fixed = qnnobs.Observer(policy).run(u, y)[1:], np.isfinite(y[:, 0])
    for dialect in ("gnu99", "c99"):
        chip = Cortex(folder, f"{M4F} -std={dialect}")
        counts, found = map(
            np.array, zip(*(chip.step(s, 2, 3) for s in np.float32(np.c_[u, y])), strict=True)
        )
        miss = shortest(found[:-1] - expected, policy.model.state_periods)
        np.testing.assert_allclose(miss, 0, atol=1e-3)
        figure = f"{np.median(counts[fixed]):.0f} with a fix, {counts[~fixed].max()} without"
        row(f"  Cortex-M4F, {dialect}: mean instructions", figure, counts.mean(), at_most=300)
        row(
            f"  Cortex-M4F, {dialect}: most instructions",
            f"{chip.bytes} bytes; TinyEKF takes 2,195",
            counts.max(),
            at_most=300,
        )


def navigator(folder):
    """The `ins` template, beside a dense EKF that is given its Jacobians for nothing."""
    policy, (u, y) = navigator_policy(), navigator_flight(40)
    print("An inertial navigator, with 16 states")
    (folder / "obs.h").write_text(qnnobs.c_header(policy))
    expected = qnnobs.Observer(policy).run(u, y)[1:]
    for dialect in ("gnu99", "c99"):
        start, chip = time.perf_counter(), Cortex(folder, f"{M4F} -std={dialect}")
        row(f"  Cortex-M4F, {dialect}: seconds to compile", "", time.perf_counter() - start, 10)
        counts, found = zip(*(chip.step(s, 7, 16) for s in np.float32(np.c_[u, y])), strict=True)
        np.testing.assert_allclose(found[:-1], expected, atol=1e-4)
        figure = f"{min(counts):,} without a fix"
        row(f"  Cortex-M4F, {dialect}: most instructions", figure, max(counts), 16_000)
        row(f"  Cortex-M4F, {dialect}: bytes", "", chip.bytes, 24_000)
    (folder / "obs.h").write_text(Path(__file__).with_name("dense_ekf.h").read_text())
    chip = Cortex(folder, f"{M4F} -std=gnu99")
    counts = [chip.step(s, 7, 16)[0] for s in np.float32(np.c_[u, y][:2])]
    figure = f"{counts[1]:,} without a fix; {chip.bytes} bytes"
    row("  a dense EKF's covariance alone: instructions", figure, counts[0])


def without_one(folder, label, policy, kind, bars=(None, None), ranges=None):
    """Over a log. In fixed point it ends with samples that saturate, and one that is missing."""
    header, fixed = exported(policy, kind, "obs", ranges)
    (folder / "obs.h").write_text(header)
    log = pendulum_log(100)
    samples = np.hstack([log.u, log.y])
    if fixed:
        samples[-21:] = [[1e12, -1e12]] * 10 + [[-1e12, 1e12]] * 10 + [[0, np.nan]]
        machine, words = Machine(fixed.design), counts_of(fixed.design, samples[:, None])
        expected = np.array([machine.step(u, y)[1][0] for u, y in zip(*words, strict=True)])
        samples, unit, slack = np.dstack(words)[:, 0].astype(f"int{fixed.design.bits}"), 1, 0
    else:
        observer = qnnobs.Observer(policy)
        expected = np.array([observer.step(u, y) for u, y in samples])
        samples, unit, slack = np.float32(samples), 10_000, 2e-4
    print(f"{label}, in {fixed.design.bits}-bit fixed point" if fixed else f"{label}, in float")

    chip = Cortex(folder, f"{M0} -std=c99")
    counts, found = zip(*map(chip.step, samples), strict=True)
    np.testing.assert_allclose(found, expected, rtol=0, atol=slack)
    figure = f"median {np.median(counts):.0f}; {chip.bytes} bytes"
    row("  Cortex-M0+: most instructions", figure, max(counts), at_most=bars[0])
    for level in ("-O2", "-Os")[: 1 + bool(fixed)]:  # the Arduino IDE uses the second
        cycles, rates = uno(folder, samples, unit, level)
        np.testing.assert_allclose(rates / unit, expected[:, 1], rtol=0, atol=slack)
        figure = f"median {np.median(cycles):.0f} of {len(cycles)} steps"
        row(f"  Arduino Uno, {level}: most cycles", figure, max(cycles), at_most=bars[1])


def uno(folder, samples, unit, level):
    """Each step's cycles, and its second state times `unit`."""
    (folder / "uno.c").write_text(UNO % (",".join(f"{{{u},{y}}}" for u, y in samples), unit))
    run("avr-gcc", "-mmcu=atmega328p", level, "-std=c99", "uno.c", "step.c", "-lm", cwd=folder)
    command = ["simavr", "-m", "atmega328p", "-f", "16000000", "a.out"]
    printed = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)
    return np.array(re.findall(r"(-?\d+)\.", printed.stderr), int).reshape(-1, 2).T


def main():
    if absent := [
        tool for tool in ("arm-none-eabi-gcc", "avr-gcc", "simavr") if not shutil.which(tool)
    ]:
        print(f"Skipped: {', '.join(absent)} not installed.")
        return
    with tempfile.TemporaryDirectory() as name:
        folder, pendulum, wrap = Path(name), pendulum_policy(), {"angle": "2*pi"}
        (folder / "step.c").write_text(STEP)
        (folder / "reset.c").write_text(RESET)
        label = "Matrices, window 2"
        with_an_fpu(folder, label, pendulum, 55, 320)
        for window in (1, 2):
            with_an_fpu(folder, f"Equations at 100 Hz, window {window}", swing_policy(window), 100)
        with_an_fpu(folder, "Equations, window 1, wrapped", swing_policy(1, wrap), 100)
        with_an_fpu(folder, "The same, gated", swing_policy(1, wrap, Gate([1.0], 3)))
        robot(folder)
        navigator(folder)

        without_one(folder, label, pendulum, "float", (None, 4500))
        without_one(folder, label, pendulum, "fixed", (300, 1500))
        without_one(folder, label, pendulum, "fixed", ranges={pendulum.model.states[0]: 1000})
        without_one(folder, "Equations, window 1, wrapped", swing_policy(1, wrap), "float")
