"""The quadratic network that corrects an observer's estimates."""
