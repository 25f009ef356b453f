"""The least squares of one epoch, and the steps that choose, test and judge its solution.

An epoch is the measurements of one tag at one moment. In `einsum`, i and j count coordinates,
k an epoch's measurements, and n the epochs.
"""
