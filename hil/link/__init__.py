"""The wire: ports, and the two protocols that cross them."""
