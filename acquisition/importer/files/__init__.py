"""Finding the channels of readings in another program's file."""
