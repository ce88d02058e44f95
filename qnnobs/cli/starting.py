"""Commands for a first look."""

from collections.abc import Callable

COMMANDS: list[Callable[..., None]] = []
