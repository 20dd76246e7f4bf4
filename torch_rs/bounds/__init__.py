"""Records a torch function, simplifies it, and bounds it on boxes."""
