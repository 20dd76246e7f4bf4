"""What we know of each torch family: peak, safe density, tails, sub-batches and products."""
