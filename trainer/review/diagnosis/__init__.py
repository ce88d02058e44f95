"""Faults of the logs that the plant file could declare, and does not."""
