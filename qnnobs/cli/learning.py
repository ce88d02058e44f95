"""Commands that train, judge and export a policy."""

from collections.abc import Callable

COMMANDS: list[Callable[..., None]] = []
