"""power-grid-model input data, with its sensors."""
