"""Firmware projects, and checking a board's estimates against the host's."""
