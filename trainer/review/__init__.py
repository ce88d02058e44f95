"""Evaluation, advice, the record of training and the report.

May import `logs`, `qnn`, `replay` and `learn`.
"""
