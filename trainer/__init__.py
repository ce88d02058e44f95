"""From logs to a policy: `training` runs the stages, and each has a folder.

A folder imports `runtime` and those before it: logs, qnn, replay, learn, review, export, paper.
"""
