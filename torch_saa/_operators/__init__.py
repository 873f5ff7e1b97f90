"""`LinearOperator`s for A, Q and Ψ, and the rules by which their structure picks an algorithm."""
