"""Fit one model of the site to a recording: its delays, its noise and any mistake in its survey.

Read in this order: `observations` (the data), `priors` (the unknowns), `equations` (how they are
related), `posterior` (one step) and `fit` (many steps). `loose`, `snooping` and `swaps` test every
anchor without a fit of its own. `hypotheses` fits each mistake that is left, and `explain` chooses.
`model` holds the result as the solvers use it.
"""
