"""Comparisons, seeded sweeps, fits and plots for research scripts."""
