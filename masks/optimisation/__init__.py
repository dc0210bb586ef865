"""Masks found by search: designs and probes."""
