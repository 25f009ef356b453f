"""What inspect, calibrate and report print for people."""
