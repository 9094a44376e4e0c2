"""Machine code: expressions through llvmlite, the vector kernel, and random streams."""
