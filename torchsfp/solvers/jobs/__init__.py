"""The jobs are `solve`, `project` and `minimize`. Each states its program, lists its stages, and reads the answer."""
