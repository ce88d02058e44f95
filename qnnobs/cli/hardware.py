"""Commands that talk to a rig, real or simulated."""

from collections.abc import Callable

COMMANDS: list[Callable[..., None]] = []
