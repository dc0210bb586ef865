"""ViALUX DMDs through the ALP library, with whole pictures or with strips that scroll."""
