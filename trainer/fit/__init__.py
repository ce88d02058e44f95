"""Fitting constant gains, and a model's values, to that loss."""
