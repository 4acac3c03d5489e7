"""The models of Allen (1994), Discrete-time population models with age and stage structure."""
