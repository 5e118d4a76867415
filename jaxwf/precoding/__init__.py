"""Gradient solvers over powers and rotations. Data flow one way: problem, start, ascent, score, solution."""
