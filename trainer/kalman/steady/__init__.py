"""Tuning a Kalman filter whose gain settles, on that steady gain."""
