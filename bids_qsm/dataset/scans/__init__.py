"""Finding scans and reading them."""
