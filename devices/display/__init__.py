"""An SLM as a second screen."""
