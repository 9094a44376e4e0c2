"""Reading model files: text, YAML with positions, and the schemas."""
