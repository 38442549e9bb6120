"""Lowering rules, which translate ATen (torch's primitive) operations into graph nodes.

A rule maps an `AtenCall` to a node for each output, or to None if it does not apply to this call. The nodes
show which input elements each output reads, for dependence analysis. `table` gathers the other files' rules.
"""
