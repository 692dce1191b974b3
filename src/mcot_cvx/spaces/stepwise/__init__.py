"""What the choices that unfold step by step, a Chain and a Process, have in common."""
