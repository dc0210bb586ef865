"""Other people's detectors, of ophyd or ophyd-async, as the plans use them."""
