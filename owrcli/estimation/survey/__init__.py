"""Find the anchors' positions from a recording, or check a survey against it."""
