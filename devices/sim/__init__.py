"""The simulated bench and its devices."""
