"""Scrolling a mask in an ALP's memory: the strips, and the queue that plays them."""
