"""From a question to variants, measurements and an estimator, and the split of shots."""
