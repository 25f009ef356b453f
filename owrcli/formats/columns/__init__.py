"""Which table a file holds, which header is which column, and in what unit."""
