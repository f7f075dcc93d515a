"""Maximise the log posterior for given traffic and edge weights.

Read `loop` first. It repeats the `steps` until the test in `convergence` passes. `lbfgs` and
`newton` supply the search directions of the accelerated solver, and `preconditioner` is the first
guess at the Hessian from which `lbfgs` starts.
"""
