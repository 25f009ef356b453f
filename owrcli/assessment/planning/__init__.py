"""What `owr plan` reports of a layout: its errors, its weak places, and each anchor's worth."""
