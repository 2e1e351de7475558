"""The atlas `wholebrain`: parcels of cortex and white matter, kept to a scan's own tissues."""
