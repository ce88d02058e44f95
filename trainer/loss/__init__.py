"""The figure by which observers are compared."""
