"""Estimators that match the second moments of counts in bins: Whittle, GMM, coarse clocks."""
