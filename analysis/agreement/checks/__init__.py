"""The linear checks that a scan's redundancy allows."""
