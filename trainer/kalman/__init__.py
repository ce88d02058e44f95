"""Tuning a Kalman filter on the logs: its noise, parameters and initial state."""
