"""The observer in integers. `choice` picks the words, and `c_source` writes them in C."""
