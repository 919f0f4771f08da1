"""Phase synchronization, min |Cx|^2 over unit phasors. Knows nothing of grids."""
