"""From cells as they were written to checked values: ids, numbers, times and places."""
