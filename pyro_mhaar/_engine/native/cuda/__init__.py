"""The CUDA back end: one warp of 32 threads runs one chain, for many draws in a launch.

1. `loops` shares a loop's elements among the threads, and `kernels` renders a fused kernel in that form.
2. `source` writes a trace, and those that it calls, as one CUDA module around the runtime in `c/`.
3. `nvrtc` compiles it, and `driver` loads and launches it. Both libraries come with torch or the GPU.
4. `program` holds a module's memory on the device, and runs it.
5. `gpu` decides whether a batch is best run so, as C on the CPU, or in batched torch.
"""
