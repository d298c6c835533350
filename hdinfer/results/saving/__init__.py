"""Private: what each kind of result puts in a file. `hdinfer.loading` reads it."""
