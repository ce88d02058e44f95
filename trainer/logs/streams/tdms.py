"""LabVIEW's TDMS, by npTDMS, which applies each channel's scaling."""

import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from nptdms import TdmsFile
from nptdms.log import log_manager

from qnnobs.trainer.logs.containers.arrayfile import from_variables
from qnnobs.trainer.logs.containers.structures import Variable
from qnnobs.trainer.logs.streams.recording import CUT_OFF, Recording
from qnnobs.trainer.logs.table import Table

_UNSET = np.datetime64("1905", "s")  # LabVIEW counts from 1904


def read(path: Path, log: Recording) -> Table | None:
    """Streams; or a table, if no channel states its times."""
    with ExitStack() as stack:
        remarks = log_manager.console_handler  # such as of a scaling that it cannot apply
        stack.callback(setattr, remarks, "stream", remarks.stream)
        remarks.stream = sys.stderr
        tdms = TdmsFile.open(stack.enter_context(path.open("rb")))
        log.notes += [CUT_OFF] * tdms.file_status.incomplete_final_segment
        channels = {f"{g.name}.{c.name}": c for g in tdms.groups() for c in g.channels() if len(c)}
        if channels and not any(
            "wf_increment" in channel.properties for channel in channels.values()
        ):
            variables = [
                Variable((c.group_name,), name, c[:], c.properties.get("unit_string", ""))
                for name, c in channels.items()
            ]
            return from_variables(log.format, variables)
        starts = {name: c.properties.get("wf_start_time", _UNSET) for name, c in channels.items()}
        origin = min((start for start in starts.values() if start > _UNSET), default=_UNSET)
        for name in filter(log.wants, channels):
            if "wf_increment" in channels[name].properties and channels[name].dtype.kind in "fiub":
                channels[name].properties.setdefault("wf_start_offset", 0)
                late = (max(starts[name], origin) - origin) / np.timedelta64(1, "s")
                log.add(name, late + channels[name].time_track(), {name: channels[name][:]})
            else:
                log.unusable[name] = "it is no waveform of numbers. Export its group as CSV"
    return None
