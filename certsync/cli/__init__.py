"""The `certsync` command."""
