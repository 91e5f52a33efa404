"""The solution nearest to a point: `project`."""
