"""What the samplers share: their calls, shapes, densities, Pyro's protocol and storage."""
