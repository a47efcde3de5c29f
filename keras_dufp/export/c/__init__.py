"""Compiles a traced function to plain C, with one channel in each lane of a vector.

`reading` follows the function's graph for one channel, and `operations` and `products` turn each
step into the `nodes` of a `graph`. `schedule` fuses them and lays out the workspace, `kernels`,
`drivers` and `source` write the C around the functions in `runtime/`, and `library` compiles and
calls it.
"""
