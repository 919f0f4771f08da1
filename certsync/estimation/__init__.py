"""State estimation: joins grids to the solvers and the certificate."""
