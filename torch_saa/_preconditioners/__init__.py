"""The surrogate Ψ̂ = (AU) M(θ) (AU)ᵀ + R, and the factor G with GᵀG = Ψ̂⁻¹."""
