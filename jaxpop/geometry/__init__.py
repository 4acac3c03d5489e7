"""The geometry behind an atlas: invariant manifolds, their tangencies, and Lyapunov vectors."""
