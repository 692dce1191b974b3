"""Linear programmes over the cells: `epsilon=0`, the analysis of infeasibility, and whole assignments."""
