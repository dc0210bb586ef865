"""The geometry and the read-backs of a stage that keeps moving."""
