"""Documents into a scan file as they come, and out of it again."""
