"""The quadratic network and its SDP. Knows nothing of observers, and imports only `runtime`."""
