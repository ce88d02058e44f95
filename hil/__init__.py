"""Hardware in the loop: ports, wire protocols, simulated devices and firmware."""
