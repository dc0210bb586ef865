"""From raw readings to one signal and its noise."""
