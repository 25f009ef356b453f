"""Reading and writing files: the only code that knows about encodings, dialects and formats."""
