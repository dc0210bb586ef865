"""TI's DLPC900 controller, with patterns sent over USB or as video."""
