"""From tables to measurements on one time scale, and the truth that was recorded beside them."""
