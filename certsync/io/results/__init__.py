"""State tables and result tables."""
