"""The compiled observer that runs a policy."""
