"""From logs to a policy: learning, evaluation, the report and the C header."""
