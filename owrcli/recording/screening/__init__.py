"""Find what a table of measurements says falsely, and mend it before anything is estimated."""
