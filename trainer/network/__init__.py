"""Fitting a quadratic network to the error that an observer leaves."""
