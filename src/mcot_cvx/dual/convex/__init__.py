"""`Convex` and `Penalty` in the dual: closed-form conjugates where they separate, and otherwise a proximal step."""
