"""A linear model from logs alone: a subspace estimate, refined on its prediction errors."""
