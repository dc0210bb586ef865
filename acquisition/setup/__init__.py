"""Getting ready to scan: `init`, `check`, `show` and `calibrate`."""
