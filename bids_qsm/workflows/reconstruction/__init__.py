"""The first stage: from a scan's echoes to its maps, and the maps that are derived from those."""
