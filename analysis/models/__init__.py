"""One forward model for each kind of scan."""
