"""The adjoint method: every derivative from one pass forward and one back.

With |ψ⟩ the state before a gate, and |λ⟩ the observable times the final state, taken back to the
same point, the derivative along the generator Ω is 2·Im⟨λ|Ω|ψ⟩. Start at `simulation.py`.
"""
