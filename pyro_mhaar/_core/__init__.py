"""The building blocks of samplers: pure functions of batched tensors, with no Pyro inside.

Nothing here branches on a tensor's value or reads one back to the host while an engine traces it. Comments
use the symbols and algorithm numbers of Andrieu, Yıldırım, Doucet and Chopin, with a for the current
parameters and b for the proposed ones.
"""
