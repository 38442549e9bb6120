"""Runs moves faster than eager torch does, without changing what they compute.

`engine` chooses. `native` code is C for the CPU, or CUDA for a GPU.
"""
