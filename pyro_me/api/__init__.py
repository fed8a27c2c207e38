"""What users call: `fit`, `train`, `load` and the objects they return."""
