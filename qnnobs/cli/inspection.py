"""The command that shows how a log was understood."""

from collections.abc import Callable

COMMANDS: list[Callable[..., None]] = []
