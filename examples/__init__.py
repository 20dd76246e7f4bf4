"""Run one with `python -m examples.<name>`. Pictures go to the folder `output`."""
