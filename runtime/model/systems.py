"""A python-control or scipy.signal system in, the arguments of Model out."""

from typing import Any

import numpy as np

from qnnobs.runtime.common.errors import InputError


def read(system: Any, dt: float | None) -> dict[str, Any]:
    try:
        system = system.to_ss() if hasattr(system, "to_ss") else system
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(
            f"this system has no state-space form ({error!s:.100}). Pass a state-space system, "
            "whose states are the ones that you want estimated"
        ) from None
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise InputError("this is not a linear system. Pass a python-control or scipy one")
    if system.dt is None and hasattr(system, "isctime"):  # scipy's None means continuous
        raise InputError(
            "the system's dt is None, so it could be continuous or discrete. "
            "Build it with dt=0 if it is continuous, or else with its sample time"
        )
    if system.dt and system.dt is not True:  # True stands for discrete at an unstated rate
        if dt is not None and not np.isclose(dt, system.dt, rtol=1e-9, atol=0):
            raise InputError(f"dt is {dt}, but the system's is {system.dt}. Leave dt out")
        dt = system.dt
    if dt is None:
        raise InputError("the system has no sample time. Pass dt, in seconds")
    matrices = {name: getattr(system, name) for name in "ABCD"}
    kinds = ("state", "input", "output")
    names = {f"{kind}s": getattr(system, f"{kind}_labels", None) for kind in kinds}
    return matrices | names | {"dt": dt, "continuous": not system.dt}
