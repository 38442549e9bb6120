"""Models of the size that applied papers fit. Each module has `load` and `model`, as in the gallery."""
