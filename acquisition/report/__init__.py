"""Results for people to read: values with their units, and the page for a lab book."""
