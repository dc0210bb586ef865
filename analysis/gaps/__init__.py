"""Solves with positions missing."""
