"""One scan's way through its stages, and the stages of anatomy and measurement."""
