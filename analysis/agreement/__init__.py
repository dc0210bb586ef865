"""Whether readings agree with their model, why they may not, and what that does to the image."""
