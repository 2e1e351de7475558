"""Text files: their encodings, tables and phenotypes."""
