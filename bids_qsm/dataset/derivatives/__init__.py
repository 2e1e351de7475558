"""The output folder and the records in it."""
