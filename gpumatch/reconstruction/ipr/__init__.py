"""Iterative particle reconstruction. ``iterations`` has the steps."""
