"""Networks, meters, power flow and simulation. Knows nothing of solvers."""
