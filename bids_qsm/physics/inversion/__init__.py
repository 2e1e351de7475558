"""From the total field to susceptibility."""
