"""Colours, visual words and boosting, which the boosted likelihood, the CRF and the snakes have in common."""
