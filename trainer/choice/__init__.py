"""The options, the stages of learning, and the choice among their results."""
