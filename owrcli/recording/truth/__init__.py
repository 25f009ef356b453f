"""Where the tags really were."""
