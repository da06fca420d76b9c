"""The kernels of the search, and of the chain over reachable pairs."""
