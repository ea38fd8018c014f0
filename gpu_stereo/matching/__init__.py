"""Dense matching, written once for every backend."""
