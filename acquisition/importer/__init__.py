"""Other programs' readings as scan files."""
