"""Mutual information and MMSE: scalar channels by quadrature, vector channels by Monte Carlo."""
