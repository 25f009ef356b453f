"""What is known of a site, settled once: where tags may be, biases and noise."""
