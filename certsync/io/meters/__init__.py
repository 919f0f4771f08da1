"""From the rows of a table to meters and snapshots, and back."""
