"""Atlases, and the user's masks and labels."""
