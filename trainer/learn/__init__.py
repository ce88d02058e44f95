"""The loss, Kalman tuning, policy iteration, refinement and the choice among candidates.

May import `logs`, `qnn` and `replay`.
"""
