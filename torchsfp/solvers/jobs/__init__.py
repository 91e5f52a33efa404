"""`solve`, `project` and `minimize`: each states its program, lists its stages, and reads the answer."""
