"""Logs of robots and vehicles, whose signals each have their own times. Start at `reading`."""
