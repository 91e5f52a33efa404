"""The solution of least objective: `minimize`."""
