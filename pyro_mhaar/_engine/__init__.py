"""Runs a sweep of moves faster than eager torch does, without changing what it computes."""
