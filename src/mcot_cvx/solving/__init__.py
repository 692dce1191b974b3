"""From a call of `Problem.solve` to a compiler: the method, its start, and the stages that huge costs need."""
