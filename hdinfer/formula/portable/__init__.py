"""Private: the code of a formula in a form that a file can hold, and that runs nothing but known functions."""
