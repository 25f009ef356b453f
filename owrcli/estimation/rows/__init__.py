"""The rows that locate and track write, and what is said about them."""
