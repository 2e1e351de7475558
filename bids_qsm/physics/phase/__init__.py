"""From echoes to the total field."""
