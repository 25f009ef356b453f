"""Check what the user says of the bodies against a sample of the recording, before it is tracked.

sample     the part of the recording that is judged
spacing    whether a body's tags are as far apart as stated
agreement  whether its odometry tells of the same way as its radios
learning   the odometry's scales, bias, lag and noise, and where the axle is
study      all of those, which leaves the bodies that are to be tracked
"""
