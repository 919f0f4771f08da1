"""Case files: one module or package per format. `load` tells them apart."""
