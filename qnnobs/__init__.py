"""Learn a state observer from logs. The names in `__all__` are the public Python interface."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qnnobs.hil.loop.connection import connect
    from qnnobs.runtime.common.errors import InputError, QnnobsError, QnnobsWarning, RunError
    from qnnobs.runtime.model.model import Model
    from qnnobs.runtime.observer.observer import Observer
    from qnnobs.runtime.policy.policy import Policy
    from qnnobs.trainer.export.header import c_header
    from qnnobs.trainer.identify.identification import identify
    from qnnobs.trainer.iteration.closed_form import closed_form
    from qnnobs.trainer.logs.log import Log
    from qnnobs.trainer.qnn.qnn import QNN
    from qnnobs.trainer.review.evaluation import evaluate
    from qnnobs.trainer.review.smoothing import smooth
    from qnnobs.trainer.training import train

__version__ = "0.4.0"

# In a clone without symlinks, as on Windows, the links to runtime/ and the rest are plain files.
if (Path(__file__).parent / "runtime").is_file():
    __path__.append(str(Path(__file__).parents[1]))

__all__ = [
    "QNN",
    "InputError",
    "Log",
    "Model",
    "Observer",
    "Policy",
    "QnnobsError",
    "QnnobsWarning",
    "RunError",
    "c_header",
    "closed_form",
    "connect",
    "evaluate",
    "identify",
    "smooth",
    "train",
]

# Imported on first use, so that running an observer never loads a solver.
_MODULES = {
    "hil.loop.connection": ("connect",),
    "runtime.common.errors": ("InputError", "QnnobsError", "QnnobsWarning", "RunError"),
    "runtime.model.model": ("Model",),
    "runtime.observer.observer": ("Observer",),
    "runtime.policy.policy": ("Policy",),
    "trainer.iteration.closed_form": ("closed_form",),
    "trainer.review.evaluation": ("evaluate",),
    "trainer.export.header": ("c_header",),
    "trainer.identify.identification": ("identify",),
    "trainer.logs.log": ("Log",),
    "trainer.qnn.qnn": ("QNN",),
    "trainer.review.smoothing": ("smooth",),
    "trainer.training": ("train",),
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"qnnobs.{module}"), name)
    raise AttributeError(f"module 'qnnobs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
