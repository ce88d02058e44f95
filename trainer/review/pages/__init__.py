"""The pages and pictures that a person reads."""
