"""From draws of the posterior to findings: disjoint credible sets of correlated terms."""
