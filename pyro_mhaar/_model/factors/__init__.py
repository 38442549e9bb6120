"""The factor graph of a recorded model (Kschischang, Frey and Loeliger, 2001), over some of its coordinates.

1. `lowering` turns the record into `scalars`: a graph with a node for each number, and no indexing. Sums at
   the top of a term are split, so that each addend is a factor.
2. `scopes` finds the coordinates that each scalar depends on. `graph` holds the result.
3. `tables` lists a factor's values for all the categories in its scope, and computes each distinct one once.
4. If the graph is narrow, `elimination` plans the exact sum over all categories.
5. For any graph, `neighbourhoods` recomputes only what a change to a few coordinates affects.
"""
