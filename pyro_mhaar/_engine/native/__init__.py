"""A tracing compiler from a function of one chain's tensors to C, with loop fusion and vectorisation.

1. `tracer` runs the function once, and `rules` turns each torch operation into `nodes` of a `graph`.
   Reshapes, slices and broadcasts only make `views`.
2. `fusion` groups the nodes into kernels (fused loops), and `kernels` writes each in C. Sizes, strides and
   numbers are its arguments, so equal kernels serve every size of data, tuning and level of a tree.
3. `assembly` lays out memory, and lists the calls of kernels and of the runtime in `c/`. Those on long arrays
   run by `tiling`.
4. `toolchain` compiles the kernels that `library` has not loaded yet, and `cache` keeps the result.
5. `program` runs the list for many chains and draws. `replay` and `comparison` check it against torch.
"""
