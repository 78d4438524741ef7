"""From scores to error rates: counts, confidence intervals and curves."""
