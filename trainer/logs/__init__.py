"""From files to samples. Imports only `runtime`."""
