"""What `lookahead` and `offline` share: feedback rules, starts, Ipopt's polish, and repair."""
