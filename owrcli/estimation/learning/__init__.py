"""Learn a site's biases from a run with truth."""
