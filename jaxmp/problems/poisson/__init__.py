"""The Poisson benchmark of Aristoff and Bangerth."""
