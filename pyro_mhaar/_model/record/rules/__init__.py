"""Which graph nodes each ATen operation makes. `table` gathers the rules of the other files.

A rule maps an `AtenCall` to a node for each output, or to None if this call is not of its form.
"""
