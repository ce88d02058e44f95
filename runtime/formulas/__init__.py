"""From a formula's text to a program, its derivatives and its machine code."""
