"""The one accept-reject loop. It knows tensors and callables only."""
