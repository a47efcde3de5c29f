"""One loop, and the starts, step rules and selections that it takes."""
