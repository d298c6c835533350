"""Joint screening of one response with a family, and the marginal screeners that it is compared with."""
