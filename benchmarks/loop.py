"""A simulated device at 1 kHz for 60 s, over a pseudo-terminal, while recording."""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import qnnobs
from benchmarks.measure import pendulum_log, row

SAMPLES = 60_000


def resident_megabytes(process):
    return (
        int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024
    )


def stolen_seconds():
    """Processor time that a hypervisor gave to others, which no program here can help."""
    return int(Path("/proc/stat").read_text().split()[8]) / 100


def main():
    stolen = stolen_seconds()
    model = qnnobs.Model([[0, 1], [-10, -0.1]], [0, 1], [0, 1], dt=0.001, continuous=True)
    command, pipe = (
        [sys.executable, "-m", "qnnobs"],
        {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True},
    )
    with tempfile.TemporaryDirectory() as folder:
        qnnobs.train(model, pendulum_log(5000, dt=0.001), window=2).policy.save(f"{folder}/p.json")
        with subprocess.Popen([*command, "device", "--dt", "0.001"], **pipe) as device:
            try:
                options = (
                    f"--port {device.stdout.readline()} --samples {SAMPLES} --record r.csv --json"
                )
                host = subprocess.Popen(
                    [*command, "hil", "p.json", *options.split()], cwd=folder, **pipe
                )
                memory = [time.sleep(wait) or resident_megabytes(host) for wait in (10, 48)]
                summary = json.loads(host.communicate()[0])
            finally:
                device.terminate()
    latency = summary["latency_us"]
    row(
        "samples lost",
        f"of {summary['samples']:,} in {summary['seconds']:.1f} s",
        summary["dropped"] + summary["corrupt"],
        at_most=0,
    )
    row(
        "frame in to reply out: median us",
        f"p99 {latency['p99']:.0f}, p99.9 {latency['p99.9']:.0f}, max {latency['max']:.0f}",
        latency["p50"],
        at_most=100,
    )
    row("missed deadlines, by the device's clock", "", summary["missed_deadlines"])
    row("memory growth from 10 s to 58 s, MB", f"from {memory[0]:.0f} MB", memory[1] - memory[0])
    row("processor seconds lost to the hypervisor", "", stolen_seconds() - stolen)
