"""Tables that are text: find the header, and split the lines into columns."""
