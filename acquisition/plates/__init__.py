"""A fabricated plate: its drawing for a mask shop, and its tiles in a camera picture."""
