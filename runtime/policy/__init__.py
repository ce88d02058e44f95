"""A trained observer's numbers, and the file that stores them."""
