"""Mirror arrays: the controllers' side of USB, of the ALP library and of a video cable."""
