"""Runs moves faster than eager torch does, without changing what they compute.

`engine` chooses. On the CPU it uses `native` code, and on other devices `torch_compile`.
"""
