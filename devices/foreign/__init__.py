"""Other people's devices, adapted to what the drivers expect."""
