"""What the samplers share: `Sampler`, shapes, one call of the loop, and storage."""
