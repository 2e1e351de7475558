"""The first stage: from a scan's echoes to its maps."""
