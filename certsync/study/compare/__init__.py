"""Methods side by side, scored by one certificate."""
