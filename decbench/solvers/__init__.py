"""The algorithms, the interface that they share, and the runner that times and records them."""
