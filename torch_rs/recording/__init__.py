"""Records a torch function, and replays it."""
