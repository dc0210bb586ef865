"""Arrays and text tables from users' files."""
