"""Write tables, documents and folders, whole or not at all."""
