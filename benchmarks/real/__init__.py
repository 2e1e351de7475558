"""Real brains, read from their public downloads. Their data are never part of this project."""
