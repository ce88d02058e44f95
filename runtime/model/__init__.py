"""The model of a rig, and the plant file that describes it."""
