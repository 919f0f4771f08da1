"""State tables, result tables, and writing a file whole or not at all."""
