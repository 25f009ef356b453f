"""What is wrong with a recording and its results: errors against the truth, and findings."""
