"""The `Model` interface, and the numerics under it."""
