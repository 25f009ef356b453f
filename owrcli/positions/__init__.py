"""From arrivals to fixes: where each blink came from, and whether to believe it."""
