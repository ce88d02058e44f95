"""How sure the result is: of the parameters, and of the states."""
