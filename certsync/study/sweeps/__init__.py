"""Seeded, resumable sweeps of a trial function."""
