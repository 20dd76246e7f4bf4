"""From a target to proposals and their acceptance probabilities."""
