"""Running a candidate observer over logs, and its sensitivities. May import `logs` and `qnn`."""
