"""Private: validation, missing values, spline bases and the candidate matrix. Knows of no method."""
