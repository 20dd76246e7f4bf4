"""The planner, and the ways to draw that it chooses among."""
