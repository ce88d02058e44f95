"""The observer in integers. `choice` picks the words, and `spelling` writes them in C."""
