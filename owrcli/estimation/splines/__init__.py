"""Splines under a prior on acceleration. Tracks, smoothed fixes and slow ranges all use them."""
