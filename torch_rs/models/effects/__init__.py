"""One normal effect for each group: its integral, the bounds of that, and its draws."""
