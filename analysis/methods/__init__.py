"""The named ways to turn a signal into an image."""
