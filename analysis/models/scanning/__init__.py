"""The models of a mask, or a set of masks, moved over the field."""
