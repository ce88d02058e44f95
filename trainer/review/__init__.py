"""Evaluation, advice, the record of training and the report."""
