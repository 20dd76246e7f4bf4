"""The operations of a program, each with its bounds."""
