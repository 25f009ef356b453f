"""Relate every anchor's clock to one time scale, from the frames between them."""
