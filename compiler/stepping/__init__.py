"""From an integrator and its couplings to a sequence of fused loops."""
