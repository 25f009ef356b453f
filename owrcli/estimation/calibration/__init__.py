"""What the frames between anchors say of the site: offsets, delays, links and the survey."""
