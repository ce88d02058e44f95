"""The loop: samples in, estimates and commands out."""
