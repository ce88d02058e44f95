"""ASAM MDF, by asammdf, which applies each channel's conversion."""

from pathlib import Path

import numpy as np
from asammdf import MDF, get_global_option, set_global_option
from asammdf.blocks.utils import MdfException

from qnnobs.trainer.logs.streams.recording import CUT_OFF, Recording

_TIME = 1  # of the things that a group's master channel may count
_RAW = "these are raw bus frames. Decode them with their DBC file first, as asammdf can"


def read(path: Path, log: Recording) -> None:
    with path.open("rb") as file:
        log.notes += [CUT_OFF] * (file.read(5) == b"UnFin")
    strict = get_global_option("raise_on_incomplete_blocks")
    try:
        _read(path, log)
    except MdfException:
        log.notes.append(CUT_OFF)
        set_global_option("raise_on_incomplete_blocks", False)
        _read(path, log)
    finally:
        set_global_option("raise_on_incomplete_blocks", strict)


def _read(path: Path, log: Recording) -> None:
    with MDF(path) as mdf:
        for number, group in enumerate(mdf.groups):
            names = [channel.name for channel in group.channels]
            names = [n if mdf.channels_db[n][0][0] == number else f"{n}[{number}]" for n in names]
            master = mdf.masters_db.get(number)
            wanted = [i for i, name in enumerate(names) if i != master and log.wants(name)]
            if frames := [n for n in names if n.startswith(("CAN_", "LIN_")) and "Frame" in n]:
                log.unusable[frames[0]] = _RAW
            elif master is None or getattr(group.channels[master], "sync_type", _TIME) != _TIME:
                log.unusable |= {names[i]: "it has no time. Export it with one" for i in wanted}
            elif wanted:
                places, columns = [(None, number, i) for i in wanted], {}
                count = len(mdf.get_master(number))  # or what was cut off is filled with rubbish
                signals = mdf.select(places, ignore_value2text_conversions=True, record_count=count)
                for i, signal in zip(wanted, signals, strict=True):
                    if signal.samples.dtype.kind in "fiub" and signal.samples.ndim == 1:
                        invalid = np.asarray(signal.invalidation_bits, bool)  # or None
                        columns[names[i]] = np.where(invalid, np.nan, signal.samples)
                    else:
                        log.unusable[names[i]] = "it is text or an array. Export it as numbers"
                log.add(f"group {number}", signals[0].timestamps, columns)
