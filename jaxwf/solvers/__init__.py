"""One file a method. `link` and `water` hold what they share."""
