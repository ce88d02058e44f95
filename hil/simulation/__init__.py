"""Simulated rigs, behind the bytes that real firmware speaks."""
