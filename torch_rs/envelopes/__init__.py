"""Setup: from a target to proposals and their acceptance probabilities."""
