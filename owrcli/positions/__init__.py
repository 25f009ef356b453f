"""The least squares of one epoch, and the steps that choose, test and judge its solution."""
