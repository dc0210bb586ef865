"""What the benchmarks are made of. Nothing here is run by itself."""
