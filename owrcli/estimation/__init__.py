"""From measurements to positions: one error model, the site, and then fixes and tracks."""
