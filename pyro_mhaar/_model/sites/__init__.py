"""What the model samples: its sites, their free coordinates, and their terms of the density.

Everything here runs under Pyro's handlers on real tensors, and knows nothing of the record.
"""
