"""Each tag's trajectory, fitted to its measurements or smoothed from its fixes."""
