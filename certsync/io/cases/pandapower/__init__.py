"""pandapower nets, as objects or as JSON files."""
