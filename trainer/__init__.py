"""From logs to a policy: `training` runs the stages, and each has a folder."""
