"""Judge the anchors' clocks: how steady each is, and what a beacon interval costs."""
