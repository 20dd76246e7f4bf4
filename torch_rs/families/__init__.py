"""What we know of each family: its density, peak, tails and draws."""
