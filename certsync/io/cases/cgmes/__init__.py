"""CGMES 2.4 and 3.0, which pypowsybl converts and we correct."""
