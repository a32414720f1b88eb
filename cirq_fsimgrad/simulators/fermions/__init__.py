"""Match-gates on a line, simulated as free fermions in polynomial time.

`analysis.free_fermions` defines the Majorana operators g. A state is its covariance matrix
Γ[a, b] = ⟨-i·g[a]·g[b]⟩, which is zero on the diagonal, and a gate takes it to R·Γ·Rᵀ.
"""
