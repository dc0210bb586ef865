"""A plate with flaws on the bench: how it was made, where it stands, and the light behind it."""
