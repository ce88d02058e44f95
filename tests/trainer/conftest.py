from functools import cache
from types import SimpleNamespace

import pytest

from qnnobs.runtime.common.jit import compiled
from qnnobs.runtime.observer import kernels

UNCOMPILED = {
    name: cache(getattr(kernels, name).__wrapped__)
    for name in ("for_layout", "entry_points", "sample_of")
}


def on_first_use(function, **options):
    def for_signature(signature):
        ready = cache(lambda: compiled(function, **options).compile(signature))
        return lambda *arguments: ready()(*arguments)

    return SimpleNamespace(compile=for_signature)


@pytest.fixture(autouse=True)
def kernels_compiled_on_first_use(monkeypatch):
    """Most tests here either step or run, and each kernel of each layout takes a second or more."""
    for name, replacement in (UNCOMPILED | {"compiled": on_first_use}).items():
        monkeypatch.setattr(kernels, name, replacement)
