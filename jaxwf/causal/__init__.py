"""Policies that know only the past and the present, and their simulation."""
