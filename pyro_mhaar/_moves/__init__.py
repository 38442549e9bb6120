"""The moves: pure functions from a batch of states `[chain, coordinate]` to the next, with no Pyro inside.

No move but exchange branches on a tensor's value or reads one back to the host. Comments use the paper's
symbols, with a for the current parameters and b for the proposed ones.
"""
