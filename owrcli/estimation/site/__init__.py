"""Fit one model of the site to a recording: its delays, its noise and any mistake in its survey.

Read in this order: `observations` (the data), `priors` (the unknowns), `equations` (how they are
related), `posterior` (one step), `fit` (many steps), and `hypotheses` and `explain` (many fits).
`model` holds the result as the solvers use it.
"""
