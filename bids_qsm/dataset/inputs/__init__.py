"""Deciding, before any work, which file serves each scan in each role."""
