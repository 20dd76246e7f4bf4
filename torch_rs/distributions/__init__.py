"""The public classes, one a file."""
