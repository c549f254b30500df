"""Controllers: an estimator, a policy that proposes, and a safety filter."""
