"""Case files: one module or package per format. `formats` tells them apart."""
