"""What users ask for: one run, a comparison, a sweep, or a question that needs no run."""
