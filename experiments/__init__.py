"""One script a question. Each has `run(out, quick)`, and `python -m experiments` runs them all."""
