"""From a scan file to images and reports."""
