"""The exported float step on emulated microcontrollers, at -O2."""

import re
import shutil
import struct
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from unicorn import UC_ARCH_ARM, UC_HOOK_CODE, UC_MODE_THUMB, Uc, arm_const

import qnnobs
from benchmarks.measure import pendulum_log, pendulum_policy, row, run
from benchmarks.policies import swing_policy
from qnnobs.runtime.gate import Gate

STEP = """#include "obs.h"
void step(obs_state *s, const float *u, const float *y, float *x) { obs_step(s, u, y, x); }
"""
UNO = """#include <avr/io.h>
#include <avr/sleep.h>
#include <stdlib.h>
#include "obs.h"
void step(obs_state *s, const float *u, const float *y, float *x);
static const float samples[][2] = {%s};
int main(void)
{
    obs_state s;
    float x[2];
    char text[8];
    obs_reset(&s);
    UCSR0B = 1 << TXEN0;
    TCCR1B = 1; /* Timer1 counts cycles */
    for (unsigned k = 0; k < sizeof samples / sizeof *samples; k++) {
        TCNT1 = 0;
        step(&s, samples[k], samples[k] + 1, x);
        utoa(TCNT1, text, 10);
        for (char *c = text;; c++) {
            loop_until_bit_is_set(UCSR0A, UDRE0);
            UDR0 = *c ? *c : '\\n';
            if (!*c) break;
        }
    }
    sleep_mode(); /* with interrupts off, which ends the simulation */
}
"""


def cortex_m4f(folder, standard):
    """The machine code, and where the step begins in it."""
    flags = "-mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -O2 -c"
    run("arm-none-eabi-gcc", *flags.split(), f"-std={standard}", "step.c", cwd=folder)
    run("arm-none-eabi-objcopy", "-O", "binary", "-j", ".text", "step.o", "step.bin", cwd=folder)
    symbols = run("arm-none-eabi-nm", "step.o", cwd=folder)
    return (folder / "step.bin").read_bytes(), int(re.search(r"(\w+) T step", symbols)[1], 16)


def instructions(code, entry, policy, angle, y):
    """How many one step takes, from `angle` at rest. Its answer is checked against Observer's."""
    core, executed, observer = Uc(UC_ARCH_ARM, UC_MODE_THUMB), [], qnnobs.Observer(policy)
    core.reg_write(arm_const.UC_ARM_REG_C1_C0_2, 0xF << 20)
    core.reg_write(arm_const.UC_ARM_REG_FPEXC, 1 << 30)
    core.mem_map(0, 0x10000)
    core.mem_write(0, code)
    core.mem_write(0x1000, struct.pack("<f", angle))
    core.mem_write(0x2000, struct.pack("<2f", 0.1, y))
    registers = {"R0": 0x1000, "R1": 0x2000, "R2": 0x2004, "R3": 0x3000, "SP": 0x8000, "LR": 0x9001}
    for name, value in registers.items():
        core.reg_write(getattr(arm_const, f"UC_ARM_REG_{name}"), value)
    core.hook_add(UC_HOOK_CODE, lambda *call: call[-1].append(1), executed)
    core.emu_start(entry | 1, 0x9000)
    observer.reset([angle, 0])
    found = struct.unpack("<2f", core.mem_read(0x3000, 8))
    np.testing.assert_allclose(found, observer.step(0.1, y), rtol=1e-5, atol=1e-6)
    return len(executed)


def on_chips(folder, label, policy, most_instructions, most_bytes=None, most_cycles=None):
    print(label)
    (folder / "obs.h").write_text(qnnobs.c_header(policy))
    for standard in ("gnu99", "c99"):  # the second forbids fused multiply-adds
        code, entry = cortex_m4f(folder, standard)
        count = partial(instructions, code, entry, policy)
        most = max(count(angle, y) for angle in (-3, 0, 1, 3) for y in (0.2, np.nan))
        others = f"{count(1, np.nan)} if missing, {count(9, 0.2)} past half a turn"
        row(f"  Cortex-M4F, {standard}: instructions", others, most, at_most=most_instructions)
        row(f"  Cortex-M4F, {standard}: bytes", "constants included", len(code), at_most=most_bytes)
    uno(folder, most_cycles)


def uno(folder, bar):
    log = pendulum_log(100)
    (folder / "uno.c").write_text(
        UNO % ",".join(f"{{{u},{y}}}" for u, y in np.hstack([log.u, log.y]))
    )
    run(
        "avr-gcc",
        "-mmcu=atmega328p",
        "-O2",
        "-std=c99",
        "uno.c",
        "step.c",
        "-lm",
        "-o",
        "uno.elf",
        cwd=folder,
    )
    command = ["simavr", "-m", "atmega328p", "-f", "16000000", "uno.elf"]
    printed = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)
    cycles = [int(count) for count in re.findall(r"(\d+)\.", printed.stderr + printed.stdout)]
    row(
        "  Arduino Uno: most cycles",
        f"median {np.median(cycles):.0f} of {len(cycles)} steps",
        max(cycles),
        at_most=bar,
    )


def main():
    if absent := [
        tool for tool in ("arm-none-eabi-gcc", "avr-gcc", "simavr") if not shutil.which(tool)
    ]:
        print(f"Skipped: {', '.join(absent)} not installed.")
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "step.c").write_text(STEP)
        on_chips(folder, "Matrices, window 2", pendulum_policy(), 55, 320, 4500)
        for window in (1, 2):
            on_chips(folder, f"Equations at 100 Hz, window {window}", swing_policy(window), 100)
        guarded = swing_policy(1, wrap={"angle": "2*pi"}, gate=Gate([1.0], 3))
        on_chips(folder, "Equations, window 1, wrapped and gated", guarded, None)
