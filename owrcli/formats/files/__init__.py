"""Files as bytes: which are meant, what kind each is, and how it is compressed and encoded."""
