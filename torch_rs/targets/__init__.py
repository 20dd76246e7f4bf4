"""What the methods and the integrals work on: a product of terms, and its support."""
